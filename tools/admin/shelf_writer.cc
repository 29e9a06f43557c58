// WriteToShelf.

#include <xxhash.h>

#include <algorithm>
#include <bit>
#include <deque>
#include <future>
#include <map>

#include "common/base/checksum.h"
#include "common/base/limits.h"
#include "common/base/random.h"
#include "common/base/time.h"
#include "common/security/digest.h"
#include "tools/admin/backup_shelf.h"
#include "tools/admin/piece_index.h"

namespace kestrelfs::libfs {
namespace {

constexpr size_t kLeastRunBytes = 8 * kKiB;
constexpr size_t kRunsOfOneSize = 256 * kKiB;

// Packs the bytes of files, and cuts the records into runs where their content says so. A change
// thus leaves all runs but its own as they were.
class ShelfWriter final : public BackupSink {
 public:
  explicit ShelfWriter(std::shared_ptr<BackupShelf> shelf) : shelf_(std::move(shelf)) {}

  absl::Status Start() {
    KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> numbers, shelf_->ListNumbers());
    manifest_.set_number(numbers.empty() ? 1 : numbers.back() + 1);
    if (manifest_.number() > kMaxBackupNumber)
      return Error(ENOSPC, "that URL has had all its backups");
    if (numbers.empty()) return absl::OkStatus();
    const absl::Status status = LearnFrom(numbers.back());
    // What it cannot read, this one writes again.
    return ErrorNumber(status) == EBADMSG || ErrorNumber(status) == ENOENT ? absl::OkStatus()
                                                                           : status;
  }

  bool wants_keys() const override { return true; }

  bool Has(std::string_view key) override {
    v1::BackupPiece piece;
    piece.set_key(std::string(key));
    return earlier_ != nullptr && earlier_->Find(piece);
  }

  absl::Status Add(v1::BackupRecord& record) override {
    if (record.has_start()) manifest_.set_time_ns(record.start().time_ns());
    if (v1::BackupPiece* const piece = PieceIn(record)) {
      KFS_RETURN_IF_ERROR(Store(std::exchange(PayloadOf(record), {}), data_, *piece));
      manifest_.set_pieces(manifest_.pieces() + 1);
    }
    const size_t start = run_.size();
    AppendToRun(record, run_);
    const size_t size = run_.size() - start;
    // Longer runs keep the manifest of a large volume small.
    const size_t mean = kLeastRunBytes * std::bit_ceil(1 + manifest_.runs_size() / kRunsOfOneSize);
    const bool cut = record.has_start() || run_.size() > 8 * mean ||
                     XXH3_64bits(run_.data() + start, size) % mean < size;
    return cut ? EndRun() : absl::OkStatus();
  }

  absl::Status Finish(BackupReport& report) override {
    KFS_RETURN_IF_ERROR(EndRun());
    KFS_RETURN_IF_ERROR(Send(data_));
    KFS_RETURN_IF_ERROR(Send(records_));
    KFS_RETURN_IF_ERROR(AwaitUploads(0));
    for (const auto& [id, pack] : packs_) {
      if (pack.used_bytes() > 0) (*manifest_.add_packs() = pack).set_id(id);
    }
    manifest_.set_files(report.files);
    manifest_.set_bytes(report.bytes);
    report.number = manifest_.number();
    report.written_bytes = written_bytes_ + manifest_.ByteSizeLong();
    return shelf_->Publish(manifest_);
  }

 private:
  struct OpenPack {
    uint64_t id = 0;
    std::string bytes;
  };

  absl::Status LearnFrom(uint64_t number) {
    KFS_ASSIGN_OR_RETURN(const v1::BackupManifest last, shelf_->Load(number));
    KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> there, shelf_->ListPacks());
    for (const v1::BackupManifest::Pack& pack : last.packs()) {
      // One that is mostly dead is left behind, so that it can go.
      if (pack.used_bytes() >= pack.bytes() / 4 && std::ranges::binary_search(there, pack.id()))
        packs_[pack.id()].set_bytes(pack.bytes());
    }
    KFS_ASSIGN_OR_RETURN(earlier_, PieceIndex::Make(last.pieces() + last.runs_size()));
    const std::unique_ptr<BackupSource> in = ReadFromShelf(shelf_, last, /*with_data=*/false);
    for (v1::BackupRecord record;;) {
      KFS_ASSIGN_OR_RETURN(const bool more, in->Next(record));
      if (!more) break;
      const v1::BackupPiece* const piece = PieceIn(record);
      if (piece != nullptr && packs_.contains(piece->pack())) earlier_->Add(*piece);
    }
    for (const v1::BackupPiece& run : last.runs()) {
      if (packs_.contains(run.pack())) earlier_->Add(run);
    }
    return absl::OkStatus();
  }

  absl::Status EndRun() {
    if (run_.empty()) return absl::OkStatus();
    v1::BackupPiece& piece = *manifest_.add_runs();
    piece.set_key(security::Sha256(run_).substr(0, PieceIndex::kKeyBytes));
    return Store(std::exchange(run_, {}), records_, piece);
  }

  absl::Status Store(const std::string& bytes, OpenPack& pack, v1::BackupPiece& piece) {
    if (earlier_ == nullptr || !earlier_->Find(piece)) {
      if (pack.bytes.empty()) pack.id = manifest_.number() << 32 | next_pack_++;
      piece.set_pack(pack.id);
      piece.set_offset(pack.bytes.size());
      piece.set_length(bytes.size());
      piece.set_crc(Crc32c(bytes));
      pack.bytes += bytes;
    }
    v1::BackupManifest::Pack& used = packs_[piece.pack()];
    used.set_used_bytes(used.used_bytes() + piece.length());
    return pack.bytes.size() < kBackupPackBytes ? absl::OkStatus() : Send(pack);
  }

  absl::Status Send(OpenPack& pack) {
    if (pack.bytes.empty()) return absl::OkStatus();
    KFS_RETURN_IF_ERROR(AwaitUploads(kMaxBackupUploads - 1));
    packs_[pack.id].set_bytes(pack.bytes.size());
    written_bytes_ += pack.bytes.size();
    uploads_.push_back(std::async(std::launch::async | std::launch::deferred,
                                  [shelf = shelf_, full = std::exchange(pack, {})] {
                                    return shelf->PutPack(full.id, full.bytes);
                                  }));
    return absl::OkStatus();
  }

  absl::Status AwaitUploads(size_t left) {
    for (; uploads_.size() > left; uploads_.pop_front())
      KFS_RETURN_IF_ERROR(uploads_.front().get());
    return absl::OkStatus();
  }

  const std::shared_ptr<BackupShelf> shelf_;
  std::unique_ptr<PieceIndex> earlier_;  // Null for a first backup.
  v1::BackupManifest manifest_;
  std::map<uint64_t, v1::BackupManifest::Pack> packs_;  // By id.
  uint32_t next_pack_ = RandomId();
  std::string run_;
  OpenPack data_;
  OpenPack records_;
  uint64_t written_bytes_ = 0;
  std::deque<std::future<absl::Status>> uploads_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<BackupSink>> WriteToShelf(std::shared_ptr<BackupShelf> shelf) {
  auto writer = std::make_unique<ShelfWriter>(std::move(shelf));
  KFS_RETURN_IF_ERROR(writer->Start());
  return writer;
}

}  // namespace kestrelfs::libfs
