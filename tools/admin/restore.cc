#include <deque>

#include "common/rules/records.h"
#include "kestrelfs/admin.h"
#include "libfs/file/content_io.h"
#include "tools/admin/backup_file.h"
#include "tools/admin/snapshot.h"

namespace kestrelfs {

namespace {

// Stores a backup's records in batches, on the thread of one Admin::Restore call, which must Flush
// at the end. Inodes keep their ids and keys, so they can go in in any order, and again after a
// failure.
class Restorer {
 public:
  Restorer(const libfs::Context& context, libfs::Transport& transport)
      : context_(context), transport_(transport) {}

  absl::Status Add(v1::BackupRecord& record) {
    if (!in_flight_) in_flight_.emplace(transport_.writes());
    v1::Inode& inode = *entries_.back().mutable_inode();
    if (record.has_data()) {
      const std::string& bytes =
          data_.emplace_back(std::move(*record.mutable_data()->mutable_bytes()));
      libfs::PlanWrite(transport_, bytes, record.data().offset(), *inode.mutable_content(), jobs_);
      bytes_ += bytes.size();
    } else if (record.has_linked()) {
      *inode.mutable_content()->add_extents() = record.linked();
      bytes_ += record.ByteSizeLong();
    } else if (record.has_entry()) {
      entries_.back().MergeFrom(record.entry());
      entries_.emplace_back();
      bytes_ += record.ByteSizeLong();
    } else if (inode.has_content()) {  // The rest of that file was unreadable.
      KFS_RETURN_IF_ERROR(Flush());
      libfs::AbandonBlobs(transport_, std::array{&entries_.back().inode().content()});
      entries_.back().Clear();
    }
    return bytes_ >= kMaxRepairBytes || entries_.size() > kBatchWindow ? Flush() : absl::OkStatus();
  }

  absl::Status Flush() {
    transport_.Store(jobs_);
    KFS_RETURN_IF_ERROR(libfs::FirstFailure(jobs_));
    jobs_.clear();
    data_.clear();
    bytes_ = 0;
    const rpc::ViewPtr view = transport_.known_view();
    KFS_RETURN_IF_ERROR(FirstFailure(
        libfs::RunMany(context_, entries_.size() - 1, [&](libfs::Batch& batch, size_t i) {
          v1::RepairOp& op =
              *batch.AddForGroup(view->Owner(rules::ViewOf(entries_[i].key()))).mutable_repair();
          *op.mutable_key() = entries_[i].key();
          *op.mutable_insert() = entries_[i].inode();
        })));
    entries_.erase(entries_.begin(), entries_.end() - 1);
    if (!entries_.back().inode().has_content()) in_flight_.reset();
    return absl::OkStatus();
  }

 private:
  const libfs::Context& context_;
  libfs::Transport& transport_;
  std::optional<libfs::WritesInFlight::Entry> in_flight_;
  std::deque<v1::Entry> entries_{1};  // The last has only the extents so far.
  std::deque<std::string> data_;
  std::vector<rpc::BlobJob> jobs_;
  size_t bytes_ = 0;
};

absl::StatusOr<BackupReport> ReadThrough(libfs::BackupReader& in,
                                         absl::FunctionRef<absl::Status(v1::BackupRecord&)> visit) {
  BackupReport report;
  for (v1::BackupRecord record;;) {
    KFS_ASSIGN_OR_RETURN(const bool more, in.Next(record));
    if (!more) return report;
    libfs::CountRecord(record, report);
    KFS_RETURN_IF_ERROR(visit(record));
  }
}

}  // namespace

absl::StatusOr<BackupReport> VerifyBackup(const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const auto in, libfs::BackupReader::Open(path));
  return ReadThrough(*in, [](v1::BackupRecord&) { return absl::OkStatus(); });
}

absl::StatusOr<BackupReport> Admin::Restore(const std::string& path) const {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  KFS_ASSIGN_OR_RETURN(const auto in, libfs::BackupReader::Open(path));
  if (in->is_regular()) KFS_RETURN_IF_ERROR(VerifyBackup(path).status());
  Restorer restorer(*context_, session->transport());
  v1::Op op;
  KFS_ASSIGN_OR_RETURN(BackupReport report, ReadThrough(*in, [&](v1::BackupRecord& record) {
                         if (!record.has_start()) return restorer.Add(record);
                         op.mutable_restore()->set_backup(record.start().id());
                         op.mutable_restore()->set_last_id_range(record.start().last_id_range());
                         *op.mutable_restore()->mutable_quotas() = record.start().quotas();
                         *op.mutable_restore()->mutable_linked_prefixes() =
                             record.start().linked_prefixes();
                         return libfs::AskCoordinator(*context_, op).status();
                       }));
  KFS_RETURN_IF_ERROR(restorer.Flush());
  op.mutable_restore()->set_finished(true);
  KFS_RETURN_IF_ERROR(libfs::AskCoordinator(*context_, op).status());
  return report;
}

}  // namespace kestrelfs
