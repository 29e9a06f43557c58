#include "absl/container/flat_hash_map.h"
#include "common/base/checksum.h"
#include "common/rules/links.h"
#include "common/rules/records.h"
#include "kestrelfs/admin.h"
#include "libfs/file/content_io.h"
#include "tools/admin/backup_file.h"
#include "tools/admin/snapshot.h"

namespace kestrelfs {

namespace {

// Writes a snapshot's entries and their data to a backup, in one Run on the caller's thread. A
// file's data comes before its entry. A damaged file is recorded as unreadable, and the rest goes
// on.
class VolumeCopier {
 public:
  VolumeCopier(const libfs::VolumeSnapshot& snapshot, libfs::BackupWriter& out)
      : snapshot_(snapshot), out_(out) {}

  absl::StatusOr<BackupReport> Run() {
    v1::BackupRecord record;
    v1::BackupRecord::Start& start = *record.mutable_start();
    start.set_id(RandomId());
    start.set_time_ns(WallNanos());
    start.set_last_id_range(std::max(snapshot_.layout().map().last_id_range(), kMaxGroups));
    *start.mutable_quotas() = snapshot_.layout().map().quotas();
    *start.mutable_linked_prefixes() = snapshot_.layout().map().linked_prefixes();
    KFS_RETURN_IF_ERROR(out_.Add(record));
    KFS_RETURN_IF_ERROR(snapshot_.ScanAll(v1::ScanOp::DELTAS, [this](const v1::Records& page) {
      for (const v1::Records::DirectoryDelta& share : page.deltas()) {
        int64_t& changed_ns = changed_ns_[share.directory()];
        changed_ns = std::max(changed_ns, share.delta().mtime_ns());
      }
      return absl::OkStatus();
    }));
    KFS_RETURN_IF_ERROR(snapshot_.ScanAll(
        v1::ScanOp::ENTRIES, [this](const v1::Records& page) { return CopyPage(page); }));
    KFS_RETURN_IF_ERROR(out_.Finish());
    return report_;
  }

 private:
  // An extent of an entry, or without one, the entry itself.
  struct Piece {
    const v1::Entry* entry;
    const v1::Extent* extent = nullptr;
    std::string bytes;
  };

  absl::Status CopyPage(const v1::Records& page) {
    size_t bytes = 0;
    for (const v1::Entry& entry : page.entries()) {
      for (const v1::Extent& extent : entry.inode().content().extents()) {
        const size_t size =
            rules::IsLinked(extent.blob()) ? 0 : std::min<size_t>(extent.length(), kMaxBlobBytes);
        pieces_.push_back({&entry, &extent, std::string(size, '\0')});
        bytes += size;
        if (bytes < kMaxRepairBytes) continue;
        KFS_RETURN_IF_ERROR(Flush());
        bytes = 0;
      }
      pieces_.push_back({&entry});
    }
    KFS_RETURN_IF_ERROR(Flush());
    for (const v1::Records::Damage& damage : page.damaged())
      KFS_RETURN_IF_ERROR(Skip(damage.key()));
    return absl::OkStatus();
  }

  absl::Status Flush() {
    std::vector<rpc::BlobJob> jobs;
    for (Piece& piece : pieces_) {
      if (piece.extent == nullptr || rules::IsLinked(piece.extent->blob())) continue;
      const v1::Blob& blob = piece.extent->blob();
      jobs.push_back({.store = blob.stores().empty() ? 0 : blob.stores(0),
                      .id = rules::IdOf(blob),
                      .size = blob.size(),
                      .offset = piece.extent->blob_offset(),
                      .length = static_cast<uint32_t>(piece.bytes.size()),
                      .into = piece.bytes.data(),
                      .source = &blob});
    }
    snapshot_.transport().Load(jobs);
    auto job = jobs.begin();
    for (Piece& piece : std::exchange(pieces_, {})) {
      if (piece.extent == nullptr) {
        KFS_RETURN_IF_ERROR(std::exchange(readable_, true) ? Add(*piece.entry)
                                                           : Skip(piece.entry->key()));
        continue;
      }
      v1::BackupRecord record;
      if (rules::IsLinked(piece.extent->blob())) {
        *record.mutable_linked() = *piece.extent;
        if (readable_) KFS_RETURN_IF_ERROR(out_.Add(record));
        continue;
      }
      const absl::Status& status = job++->status;
      if (ErrorNumber(status) != EIO && ErrorNumber(status) != ENOENT) KFS_RETURN_IF_ERROR(status);
      // An MNode that has lost its part reclaims what was deleted since.
      if (readable_ && !status.ok()) KFS_RETURN_IF_ERROR(snapshot_.CheckHeld());
      readable_ &= status.ok();
      if (!readable_) continue;
      record.mutable_data()->set_offset(piece.extent->offset());
      record.mutable_data()->set_bytes(std::move(piece.bytes));
      KFS_RETURN_IF_ERROR(out_.Add(record));
    }
    return absl::OkStatus();
  }

  absl::Status Add(const v1::Entry& entry) {
    if (Crc32c(entry.inode().content().head()) != entry.inode().content().head_crc())
      return Skip(entry.key());
    v1::BackupRecord record;
    v1::Inode& inode = *(*record.mutable_entry() = entry).mutable_inode();
    if (inode.has_content()) inode.mutable_content()->clear_extents();
    if (const auto changed = changed_ns_.find(inode.id()); changed != changed_ns_.end()) {
      if (changed->second > inode.mtime_set_ns()) inode.set_mtime_ns(changed->second);
      inode.set_ctime_ns(std::max(inode.ctime_ns(), changed->second));
    }
    inode.clear_mtime_set_ns();
    libfs::CountRecord(record, report_);
    return out_.Add(record);
  }

  absl::Status Skip(const v1::Key& key) {
    v1::BackupRecord record;
    *record.mutable_unreadable() = key;
    libfs::CountRecord(record, report_);
    return out_.Add(record);
  }

  const libfs::VolumeSnapshot& snapshot_;
  libfs::BackupWriter& out_;
  absl::flat_hash_map<uint64_t, int64_t> changed_ns_;  // By directory.
  std::vector<Piece> pieces_;
  bool readable_ = true;  // The entry so far.
  BackupReport report_;
};

}  // namespace

absl::StatusOr<BackupReport> Admin::Backup(const std::string& path) const {
  KFS_ASSIGN_OR_RETURN(const auto out, libfs::BackupWriter::Create(path));
  KFS_ASSIGN_OR_RETURN(const auto snapshot, libfs::VolumeSnapshot::Take(*context_));
  KFS_RETURN_IF_ERROR(snapshot->CheckNotRestoring());
  return VolumeCopier(*snapshot, *out).Run();
}

}  // namespace kestrelfs
