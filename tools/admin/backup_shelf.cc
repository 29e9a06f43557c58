#include "tools/admin/backup_shelf.h"

#include <algorithm>
#include <charconv>
#include <deque>
#include <numeric>
#include <set>

#include "absl/strings/str_format.h"
#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/threads/parallel.h"

namespace kestrelfs::libfs {
namespace {

constexpr std::string_view kManifestMagic = "KFSBKSET";
constexpr uint32_t kManifestFormat = 1;
constexpr std::string_view kManifestFolder = "backups/";
constexpr std::string_view kBackupPackFolder = "backup-packs/";
constexpr size_t kShelfThreads = 16;
constexpr uint64_t kShelfBridgeBytes = 256 * kKiB;

std::string ShelfKey(std::string_view folder, uint64_t id) {
  return Cat(folder, absl::StrFormat("%016x", id));
}

// Fetches runs ahead, and then the bytes of their records.
class ShelfReader final : public BackupSource {
 public:
  ShelfReader(std::shared_ptr<BackupShelf> shelf, v1::BackupManifest manifest, bool with_data)
      : shelf_(std::move(shelf)), manifest_(std::move(manifest)), with_data_(with_data) {}

  absl::StatusOr<bool> Next(v1::BackupRecord& record) override {
    while (records_.empty() && next_run_ < manifest_.runs_size()) KFS_RETURN_IF_ERROR(FetchRuns());
    if (records_.empty() && started_) return false;
    if (records_.empty() || records_.front().has_start() == std::exchange(started_, true))
      return Error(EBADMSG, Cat("backup ", manifest_.number(), " is damaged"));
    if (filled_ == 0) KFS_RETURN_IF_ERROR(Fill());
    --filled_;
    record = std::move(records_.front());
    records_.pop_front();
    return true;
  }

 private:
  absl::Status FetchRuns() {
    std::vector<const v1::BackupPiece*> runs;
    for (size_t bytes = 0; next_run_ < manifest_.runs_size() && bytes < kUploadPartBytes;)
      bytes += runs.emplace_back(&manifest_.runs(next_run_++))->length();
    KFS_ASSIGN_OR_RETURN(const std::vector<std::string> fetched, shelf_->Fetch(runs));
    for (const std::string& run : fetched) {
      KFS_ASSIGN_OR_RETURN(std::vector<v1::BackupRecord> records, ParseRun(run));
      std::ranges::move(records, std::back_inserter(records_));
    }
    return absl::OkStatus();
  }

  absl::Status Fill() {
    std::vector<const v1::BackupPiece*> pieces;
    std::vector<std::string*> places;
    for (size_t bytes = 0; filled_ < records_.size() && bytes < kMaxFetchBytes; ++filled_) {
      const v1::BackupPiece* const piece = with_data_ ? PieceIn(records_[filled_]) : nullptr;
      if (piece == nullptr) continue;
      bytes += pieces.emplace_back(piece)->length();
      places.push_back(&PayloadOf(records_[filled_]));
    }
    KFS_ASSIGN_OR_RETURN(std::vector<std::string> fetched, shelf_->Fetch(pieces));
    for (size_t i = 0; i < places.size(); ++i) *places[i] = std::move(fetched[i]);
    return absl::OkStatus();
  }

  const std::shared_ptr<BackupShelf> shelf_;
  const v1::BackupManifest manifest_;
  const bool with_data_;
  int next_run_ = 0;
  bool started_ = false;
  std::deque<v1::BackupRecord> records_;
  size_t filled_ = 0;  // The first of those, which have their bytes.
};

}  // namespace

std::string EncodeManifest(const v1::BackupManifest& manifest) {
  const std::string body = manifest.SerializeAsString();
  std::string bytes(kManifestMagic);
  AppendU32(bytes, kManifestFormat);
  AppendU32(bytes, Crc32c(body));
  return bytes + body;
}

absl::StatusOr<v1::BackupManifest> ParseManifest(std::string_view bytes) {
  if (!bytes.starts_with(kManifestMagic)) return Error(EBADMSG, "it is not a KestrelFS backup");
  Decoder in(bytes.substr(kManifestMagic.size()));
  if (const uint32_t format = in.U32(); format > kManifestFormat) {
    return Error(ENOTSUP, Cat("it has format ", format, ", and this KestrelFS reads up to format ",
                              kManifestFormat, "; upgrade KestrelFS"));
  }
  const uint32_t crc = in.U32();
  v1::BackupManifest manifest;
  if (crc != Crc32c(in.rest()) ||
      !manifest.ParseFromArray(in.rest().data(), static_cast<int>(in.rest().size())) ||
      manifest.runs().empty())
    return Error(EBADMSG, "it is damaged");
  return manifest;
}

void AppendToRun(const v1::BackupRecord& record, std::string& run) {
  AppendU32(run, record.ByteSizeLong());
  record.AppendToString(&run);
}

absl::StatusOr<std::vector<v1::BackupRecord>> ParseRun(std::string_view run) {
  std::vector<v1::BackupRecord> records;
  while (!run.empty()) {
    Decoder in(run);
    const uint32_t size = in.U32();
    v1::BackupRecord& record = records.emplace_back();
    const bool parsed = size <= in.rest().size() &&
                        record.ParseFromArray(in.rest().data(), static_cast<int>(size)) &&
                        record.kind_case() != v1::BackupRecord::KIND_NOT_SET;
    const v1::BackupPiece* const piece = PieceIn(record);
    if (!parsed || (piece != nullptr && (piece->length() == 0 || piece->length() > kMaxBlobBytes)))
      return Error(EBADMSG, "a record of the backup is damaged");
    run = in.rest().substr(size);
  }
  return records;
}

v1::BackupPiece* PieceIn(v1::BackupRecord& record) {
  return record.has_data()          ? record.mutable_data()->mutable_piece()
         : record.has_shared_blob() ? record.mutable_shared_blob()->mutable_piece()
                                    : nullptr;
}

std::string& PayloadOf(v1::BackupRecord& record) {
  return record.has_data() ? *record.mutable_data()->mutable_bytes()
                           : *record.mutable_shared_blob()->mutable_bytes();
}

std::string MetadataUrl(const std::string& storage, uint64_t volume) {
  return ShelfKey(storage + "/metadata/", volume);
}

absl::StatusOr<std::shared_ptr<BackupShelf>> BackupShelf::Open(const std::string& url) {
  KFS_ASSIGN_OR_RETURN(auto objects, s3::ObjectStore::Open(url));
  return std::make_shared<BackupShelf>(url, std::move(objects));
}

absl::StatusOr<std::vector<uint64_t>> BackupShelf::ListIds(std::string_view folder) {
  std::vector<uint64_t> ids;
  KFS_RETURN_IF_ERROR(objects_->List(std::string(folder), "", [&](const s3::ObjectInfo& info) {
    uint64_t id = 0;
    std::from_chars(info.key.data() + folder.size(), info.key.data() + info.key.size(), id, 16);
    if (id != 0 && info.key == ShelfKey(folder, id)) ids.push_back(id);
    return absl::OkStatus();
  }));
  return ids;
}

absl::StatusOr<std::vector<uint64_t>> BackupShelf::ListNumbers() {
  return ListIds(kManifestFolder);
}

absl::StatusOr<std::vector<uint64_t>> BackupShelf::ListPacks() {
  return ListIds(kBackupPackFolder);
}

absl::StatusOr<v1::BackupManifest> BackupShelf::Load(uint64_t number) {
  if (number == 0) {
    KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> numbers, ListNumbers());
    if (numbers.empty()) return Error(ENOENT, Cat(Quote(url_), " has no backup"));
    number = numbers.back();
  }
  const std::string key = ShelfKey(kManifestFolder, number);
  const absl::StatusOr<std::string> bytes = objects_->Get(key);
  if (ErrorNumber(bytes.status()) == ENOENT)
    return Error(ENOENT, Cat(Quote(url_), " has no backup ", number));
  KFS_RETURN_IF_ERROR(bytes.status());
  absl::StatusOr<v1::BackupManifest> manifest = ParseManifest(*bytes);
  KFS_RETURN_IF_ERROR(Annotate(manifest.status(), Quote(objects_->UrlOf(key))));
  return manifest;
}

absl::StatusOr<std::vector<std::string>> BackupShelf::Fetch(
    std::span<const v1::BackupPiece* const> pieces) {
  std::vector<size_t> order(pieces.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {},
                    [&](size_t i) { return std::pair(pieces[i]->pack(), pieces[i]->offset()); });
  struct Range {
    uint64_t pack, begin, end;
    std::vector<size_t> pieces;
  };
  std::vector<Range> ranges;
  for (const size_t i : order) {
    const v1::BackupPiece& piece = *pieces[i];
    if (ranges.empty() || ranges.back().pack != piece.pack() ||
        piece.offset() > ranges.back().end + kShelfBridgeBytes ||
        piece.offset() > ranges.back().begin + kMaxBlobBytes)
      ranges.push_back({piece.pack(), piece.offset(), piece.offset()});
    ranges.back().end = std::max(ranges.back().end, uint64_t{piece.offset()} + piece.length());
    ranges.back().pieces.push_back(i);
  }
  std::vector<std::string> fetched(pieces.size());
  KFS_RETURN_IF_ERROR(InParallel(ranges.size(), kShelfThreads, [&](size_t index) {
    const Range& range = ranges[index];
    const std::string key = ShelfKey(kBackupPackFolder, range.pack);
    KFS_ASSIGN_OR_RETURN(const std::string bytes,
                         objects_->Get(key, range.begin, range.end - range.begin));
    for (const size_t i : range.pieces) {
      fetched[i] = bytes.substr(std::min(bytes.size(), pieces[i]->offset() - range.begin),
                                pieces[i]->length());
      if (fetched[i].size() != pieces[i]->length() || Crc32c(fetched[i]) != pieces[i]->crc())
        return Error(EBADMSG, Cat(Quote(objects_->UrlOf(key)), " is damaged, at byte ",
                                  pieces[i]->offset()));
    }
    return absl::OkStatus();
  }));
  return fetched;
}

absl::Status BackupShelf::PutPack(uint64_t id, std::string_view bytes) {
  return objects_->PutNew(ShelfKey(kBackupPackFolder, id), bytes);
}

absl::Status BackupShelf::Publish(const v1::BackupManifest& manifest) {
  absl::Status overtaken =
      Error(EEXIST, Cat("another backup has gone to ", Quote(url_), " meanwhile"));
  KFS_ASSIGN_OR_RETURN(std::vector<uint64_t> numbers, ListNumbers());
  if (!numbers.empty() && numbers.back() >= manifest.number()) return overtaken;
  const std::string key = ShelfKey(kManifestFolder, manifest.number());
  const absl::Status status = objects_->PutNew(key, EncodeManifest(manifest));
  KFS_RETURN_IF_ERROR(ErrorNumber(status) == EEXIST ? overtaken : status);
  // The number may have been taken, and pruned with its packs, between the listing and the put.
  KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> packs, ListPacks());
  for (const v1::BackupManifest::Pack& pack : manifest.packs()) {
    if (std::ranges::binary_search(packs, pack.id())) continue;
    KFS_RETURN_IF_ERROR(objects_->Delete(key));
    return overtaken;
  }
  return absl::OkStatus();
}

absl::Status BackupShelf::Prune(uint32_t keep) {
  KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> numbers, ListNumbers());
  if (numbers.empty()) return absl::OkStatus();
  const size_t doomed = numbers.size() - std::min<size_t>(numbers.size(), std::max(keep, 1U));
  std::set<uint64_t> used;
  for (size_t i = doomed; i < numbers.size(); ++i) {
    KFS_ASSIGN_OR_RETURN(const v1::BackupManifest manifest, Load(numbers[i]));
    for (const v1::BackupManifest::Pack& pack : manifest.packs()) used.insert(pack.id());
  }
  for (size_t i = 0; i < doomed; ++i)
    KFS_RETURN_IF_ERROR(objects_->Delete(ShelfKey(kManifestFolder, numbers[i])));
  KFS_ASSIGN_OR_RETURN(std::vector<uint64_t> packs, ListPacks());
  std::erase_if(packs, [&](uint64_t id) { return id >> 32 > numbers.back() || used.contains(id); });
  return InParallel(packs.size(), kShelfThreads, [&](size_t i) {
    return objects_->Delete(ShelfKey(kBackupPackFolder, packs[i]));
  });
}

std::unique_ptr<BackupSource> ReadFromShelf(std::shared_ptr<BackupShelf> shelf,
                                            v1::BackupManifest manifest, bool with_data) {
  return std::make_unique<ShelfReader>(std::move(shelf), std::move(manifest), with_data);
}

}  // namespace kestrelfs::libfs
