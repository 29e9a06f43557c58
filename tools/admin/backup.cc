#include <charconv>
#include <deque>
#include <set>

#include "absl/container/flat_hash_map.h"
#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/rules/links.h"
#include "common/rules/records.h"
#include "common/rules/shares.h"
#include "common/security/digest.h"
#include "common/security/token.h"
#include "kestrelfs/admin.h"
#include "libfs/file/content_io.h"
#include "tools/admin/backup_file.h"
#include "tools/admin/backup_shelf.h"
#include "tools/admin/piece_index.h"
#include "tools/admin/snapshot.h"

namespace kestrelfs {

namespace {

// Writes a snapshot's entries and versions and their data to a backup, in one Run on the caller's
// thread. A file's data comes before its record, and a blob that is shared is written once. A
// damaged file is recorded as unreadable, and the rest goes on.
class VolumeCopier {
 public:
  // With `only_metadata`, the extents stay in the volume's packs.
  VolumeCopier(const libfs::VolumeSnapshot& snapshot, libfs::BackupSink& out, bool only_metadata)
      : snapshot_(snapshot),
        out_(out),
        only_metadata_(only_metadata),
        catalog_(snapshot.layout().catalog()) {
    auto& all = *catalog_.mutable_snapshots();
    if (!all.empty() && all.rbegin()->pending()) all.RemoveLast();
    newest_snapshot_ = all.empty() ? 0 : all.rbegin()->number();
  }

  absl::StatusOr<BackupReport> Run() {
    v1::BackupRecord record;
    v1::BackupRecord::Start& start = *record.mutable_start();
    start.set_id(RandomId());
    start.set_time_ns(WallNanos());
    start.set_last_id_range(std::max(snapshot_.layout().map().last_id_range(), kMaxGroups));
    *start.mutable_quotas() = snapshot_.layout().map().quotas();
    *start.mutable_linked_prefixes() = snapshot_.layout().map().linked_prefixes();
    *start.mutable_catalog() = catalog_;
    const v1::ClusterMap& map = snapshot_.layout().map();
    *start.mutable_exceptions() = map.exceptions();
    *start.mutable_pins() = map.pins();
    start.set_backup_every_seconds(map.metadata_backups().every_seconds());
    if (only_metadata_) start.set_in_packs_of(map.volume());
    KFS_RETURN_IF_ERROR(Write(record));

    for (uint32_t group = 0; group < snapshot_.layout().groups(); ++group) {
      KFS_RETURN_IF_ERROR(snapshot_.Scan(group, v1::ScanOp::DELTAS, [&](const v1::Records& page) {
        return NoteDeltas(group, page);
      }));
    }
    for (const v1::ScanOp::Table table :
         {v1::ScanOp::ENTRIES, v1::ScanOp::VERSIONS, v1::ScanOp::DELTA_VERSIONS}) {
      KFS_RETURN_IF_ERROR(
          snapshot_.ScanAll(table, [this](const v1::Records& page) { return CopyPage(page); }));
    }
    for (const auto& [id, shared] : shared_) {
      v1::Blob& balance = *record.mutable_balance();
      balance.set_id_high(id.first);
      balance.set_id_low(id.second);
      balance.set_share(-shared.sum);
      if (shared.sum != 0) KFS_RETURN_IF_ERROR(Write(record));
    }
    KFS_RETURN_IF_ERROR(out_.Finish(report_));
    return report_;
  }

 private:
  // An extent of a record, or without one, the record itself.
  struct Piece {
    v1::BackupRecord* owner;
    const v1::Extent* extent = nullptr;
    std::string bytes;  // To be read: the extent's, or all of a shared blob that is new.
    std::string key;    // Of those bytes, if the sink wants one. It may have them already.
  };
  struct SharedBlob {
    uint64_t sum = 0;  // Of the shares that the backup has.
    bool written = false;
  };

  static v1::Inode& InodeOf(v1::BackupRecord& record) {
    return record.has_entry() ? *record.mutable_entry()->mutable_inode()
                              : *record.mutable_version()->mutable_inode();
  }

  SharedBlob* FindShared(const v1::Blob& blob) {
    const auto found = shared_.find({blob.id_high(), blob.id_low()});
    return found == shared_.end() ? nullptr : &found->second;
  }

  absl::Status Write(v1::BackupRecord& record) {
    libfs::CountRecord(record, report_);
    return out_.Add(record);
  }

  // A restore counts the entries afresh, so the snapshots get the old counts as versions.
  absl::Status NoteDeltas(uint32_t group, const v1::Records& page) {
    for (const v1::Records::DirectoryDelta& share : page.deltas()) {
      int64_t& changed_ns = changed_ns_[share.directory()];
      changed_ns = std::max(changed_ns, share.delta().mtime_ns());
      if (share.delta().since() >= newest_snapshot_ || share.directory() == 0) continue;
      v1::BackupRecord record;
      rules::SetKey({share.directory(), Cat("g", group)}, *record.mutable_version()->mutable_key());
      record.mutable_version()->set_until(catalog_.epoch());
      *record.mutable_version()->mutable_delta() = share.delta();
      KFS_RETURN_IF_ERROR(Write(record));
    }
    return absl::OkStatus();
  }

  bool StaysInBucket(const v1::Blob& blob) const { return only_metadata_ || rules::IsLinked(blob); }

  size_t BytesToRead(const v1::Extent& extent) {
    const v1::Blob& blob = extent.blob();
    if (StaysInBucket(blob) || FindShared(blob) != nullptr) return 0;
    const bool shares = blob.share() != 0 && shared_.size() < kMaxSharedBlobs;
    if (shares) shared_[{blob.id_high(), blob.id_low()}] = {};
    return std::min<size_t>(shares ? blob.size() : extent.length(), kMaxBlobBytes);
  }

  Piece PieceOf(v1::BackupRecord& owner, const v1::Extent& extent) {
    Piece piece{&owner, &extent};
    const size_t size = BytesToRead(extent);
    if (size > 0 && out_.wants_keys()) {
      // A blob never changes, so its id stands for its bytes.
      std::string range =
          EncodeU64(snapshot_.layout().map().volume()) + rules::IdOf(extent.blob()).Encode();
      AppendU32(range, FindShared(extent.blob()) != nullptr ? 0 : extent.blob_offset());
      AppendU32(range, size);
      piece.key = security::Sha256(range).substr(0, libfs::PieceIndex::kKeyBytes);
    }
    if (piece.key.empty() || !out_.Has(piece.key)) piece.bytes.resize(size);
    return piece;
  }

  absl::Status WriteBytes(Piece& piece, v1::BackupRecord& record) {
    libfs::PayloadOf(record) = std::move(piece.bytes);
    if (!piece.key.empty()) libfs::PieceIn(record)->set_key(piece.key);
    return Write(record);
  }

  absl::Status CopyPage(const v1::Records& page) {
    std::deque<v1::BackupRecord> records;
    for (const v1::Entry& entry : page.entries()) *records.emplace_back().mutable_entry() = entry;
    for (const v1::Version& version : page.versions())
      *records.emplace_back().mutable_version() = version;
    size_t bytes = 0;
    for (v1::BackupRecord& record : records) {
      if (record.version().has_delta()) {
        KFS_RETURN_IF_ERROR(Write(record));
        continue;
      }
      for (const v1::Extent& extent : InodeOf(record).content().extents()) {
        pieces_.push_back(PieceOf(record, extent));
        bytes += pieces_.back().bytes.size();
        if (bytes < kMaxRepairBytes) continue;
        KFS_RETURN_IF_ERROR(Flush());
        bytes = 0;
      }
      pieces_.push_back({&record});
    }
    KFS_RETURN_IF_ERROR(Flush());
    for (const v1::Records::Damage& damage : page.damaged())
      KFS_RETURN_IF_ERROR(Skip(damage.key()));
    return absl::OkStatus();
  }

  absl::Status Flush() {
    std::vector<rpc::BlobJob> jobs;
    for (Piece& piece : pieces_) {
      if (piece.bytes.empty()) continue;
      const v1::Blob& blob = piece.extent->blob();
      jobs.push_back({.store = blob.stores().empty() ? 0 : blob.stores(0),
                      .id = rules::IdOf(blob),
                      .size = blob.size(),
                      .offset = FindShared(blob) != nullptr ? 0 : piece.extent->blob_offset(),
                      .length = static_cast<uint32_t>(piece.bytes.size()),
                      .into = piece.bytes.data(),
                      .source = &blob});
    }
    snapshot_.transport().Load(jobs);
    auto job = jobs.begin();
    for (Piece& piece : std::exchange(pieces_, {})) {
      KFS_RETURN_IF_ERROR(
          piece.extent == nullptr
              ? Add(*piece.owner)
              : AddExtent(piece, piece.bytes.empty() ? absl::OkStatus() : job++->status));
    }
    return absl::OkStatus();
  }

  absl::Status AddExtent(Piece& piece, const absl::Status& read) {
    if (ErrorNumber(read) != EIO && ErrorNumber(read) != ENOENT) KFS_RETURN_IF_ERROR(read);
    // An MNode that has lost its part reclaims what was deleted since.
    if (readable_ && !read.ok()) KFS_RETURN_IF_ERROR(snapshot_.CheckHeld());
    const v1::Extent& extent = *piece.extent;
    v1::BackupRecord record;
    SharedBlob* const shared = FindShared(extent.blob());
    if (shared != nullptr && read.ok() && (!piece.bytes.empty() || !piece.key.empty())) {
      *record.mutable_shared_blob()->mutable_blob() = extent.blob();
      KFS_RETURN_IF_ERROR(WriteBytes(piece, record));
      shared->written = true;
    }
    readable_ &= shared == nullptr ? read.ok() : shared->written;
    if (!readable_) return absl::OkStatus();
    if (shared != nullptr || StaysInBucket(extent.blob())) {
      *(shared != nullptr ? record.mutable_shared() : record.mutable_linked()) = extent;
      return Write(record);
    }
    record.mutable_data()->set_offset(extent.offset());
    return WriteBytes(piece, record);
  }

  absl::Status Add(v1::BackupRecord& record) {
    v1::Inode& inode = InodeOf(record);
    if (!std::exchange(readable_, true) ||
        Crc32c(inode.content().head()) != inode.content().head_crc())
      return Skip(record.has_entry() ? record.entry().key() : record.version().key());
    std::set<rules::Reference> counted;
    for (const v1::Extent& extent : inode.content().extents()) {
      SharedBlob* const shared = FindShared(extent.blob());
      if (shared != nullptr && counted.insert(rules::ReferenceOf(extent.blob())).second)
        shared->sum += extent.blob().share();
    }
    if (inode.has_content()) inode.mutable_content()->clear_extents();
    if (record.has_entry() && S_ISDIR(inode.mode()))
      KFS_RETURN_IF_ERROR(MakeTimesExact(*record.mutable_entry()));
    return Write(record);
  }

  // That is a change which the snapshots must not see.
  absl::Status MakeTimesExact(v1::Entry& directory) {
    v1::Inode& inode = *directory.mutable_inode();
    if (inode.since() < newest_snapshot_) {
      v1::BackupRecord kept;
      *kept.mutable_version()->mutable_key() = directory.key();
      kept.mutable_version()->set_until(catalog_.epoch());
      *kept.mutable_version()->mutable_inode() = inode;
      KFS_RETURN_IF_ERROR(Write(kept));
      inode.set_since(catalog_.epoch());
    }
    if (const auto changed = changed_ns_.find(inode.id()); changed != changed_ns_.end()) {
      if (changed->second > inode.mtime_set_ns()) inode.set_mtime_ns(changed->second);
      inode.set_ctime_ns(std::max(inode.ctime_ns(), changed->second));
    }
    inode.clear_mtime_set_ns();
    return absl::OkStatus();
  }

  absl::Status Skip(const v1::Key& key) {
    v1::BackupRecord record;
    *record.mutable_unreadable() = key;
    return Write(record);
  }

  const libfs::VolumeSnapshot& snapshot_;
  libfs::BackupSink& out_;
  const bool only_metadata_;
  v1::Catalog catalog_;
  uint64_t newest_snapshot_ = 0;
  absl::flat_hash_map<uint64_t, int64_t> changed_ns_;                      // By directory.
  absl::flat_hash_map<std::pair<uint64_t, uint64_t>, SharedBlob> shared_;  // By id.
  std::vector<Piece> pieces_;
  bool readable_ = true;  // The record so far.
  BackupReport report_;
};

absl::StatusOr<BackupReport> CopyVolume(const libfs::Context& context, libfs::BackupSink& out,
                                        bool only_metadata) {
  KFS_ASSIGN_OR_RETURN(const auto snapshot, libfs::VolumeSnapshot::Take(context));
  KFS_RETURN_IF_ERROR(snapshot->CheckNotRestoring());
  return VolumeCopier(*snapshot, out, only_metadata).Run();
}

// A group's new primary may lack the snapshot, and another backup may have come first.
bool IsWorthAnotherTry(const absl::Status& status, int tries) {
  return tries < 3 && (ErrorNumber(status) == ESTALE || ErrorNumber(status) == EEXIST);
}

absl::StatusOr<BackupReport> BackUpToUrl(const libfs::Context& context, const std::string& url,
                                         std::optional<uint32_t> keep, bool only_metadata) {
  KFS_ASSIGN_OR_RETURN(const auto shelf, libfs::BackupShelf::Open(url));
  for (int tries = 1;; ++tries) {
    KFS_ASSIGN_OR_RETURN(const auto out, libfs::WriteToShelf(shelf));
    absl::StatusOr<BackupReport> report = CopyVolume(context, *out, only_metadata);
    if (IsWorthAnotherTry(report.status(), tries)) continue;
    // An earlier one may have the only good copy of a file that is damaged now.
    if (report.ok() && keep && (report->unreadable.empty() || only_metadata))
      KFS_RETURN_IF_ERROR(
          Annotate(shelf->Prune(*keep), "the backup is whole, but older ones remain"));
    return report;
  }
}

}  // namespace

absl::StatusOr<BackupReport> Admin::Backup(const std::string& path) const {
  if (s3::ObjectStore::IsUrl(path)) return Backup(path, {});
  for (int tries = 1;; ++tries) {
    KFS_ASSIGN_OR_RETURN(const auto out, libfs::BackupWriter::Create(path));
    absl::StatusOr<BackupReport> report = CopyVolume(*context_, *out, /*only_metadata=*/false);
    if (!out->is_regular() || !IsWorthAnotherTry(report.status(), tries)) return report;
  }
}

absl::StatusOr<BackupReport> Admin::Backup(const std::string& url,
                                           const BackupOptions& options) const {
  return BackUpToUrl(*context_, url, options.keep, /*only_metadata=*/false);
}

absl::StatusOr<BackupReport> Admin::BackUpMetadata() const {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, session->transport().View());
  if (view->map().storage().empty()) return Error(EINVAL, "the volume's data is in no bucket");
  return BackUpToUrl(*context_, libfs::MetadataUrl(view->map().storage(), view->map().volume()), 1,
                     /*only_metadata=*/true);
}

absl::StatusOr<std::vector<BackupInfo>> ListBackups(const std::string& url) {
  KFS_ASSIGN_OR_RETURN(const auto shelf, libfs::BackupShelf::Open(url));
  KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> numbers, shelf->ListNumbers());
  std::vector<BackupInfo> backups;
  for (const uint64_t number : numbers) {
    KFS_ASSIGN_OR_RETURN(const v1::BackupManifest manifest, shelf->Load(number));
    backups.push_back({number, manifest.time_ns(), manifest.files(), manifest.bytes()});
  }
  return backups;
}

absl::StatusOr<std::vector<uint64_t>> ListRecoverableVolumes(const std::string& storage) {
  KFS_ASSIGN_OR_RETURN(const auto objects, s3::ObjectStore::Open(storage + "/metadata"));
  std::vector<uint64_t> volumes;
  KFS_RETURN_IF_ERROR(objects->List("", "", [&](const s3::ObjectInfo& info) {
    uint64_t id = 0;
    std::from_chars(info.key.data(), info.key.data() + info.key.size(), id, 16);
    if (info.key.starts_with(security::IdText(id) + "/backups/") &&
        (volumes.empty() || volumes.back() != id))
      volumes.push_back(id);
    return absl::OkStatus();
  }));
  return volumes;
}

}  // namespace kestrelfs
