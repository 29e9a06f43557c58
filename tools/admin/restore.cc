#include <deque>
#include <map>
#include <utility>

#include "common/rules/records.h"
#include "common/rules/shares.h"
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
    v1::Content& content = contents_.back();
    bytes_ += record.ByteSizeLong();
    if (record.has_data()) {
      Plan(*record.mutable_data()->mutable_bytes(), record.data().offset(), content);
    } else if (record.has_shared_blob()) {
      Plan(*record.mutable_shared_blob()->mutable_bytes(), 0,
           unstored_[rules::IdOf(record.shared_blob().blob())]);
    } else if (record.has_linked() || record.has_shared()) {
      *content.add_extents() = record.has_linked() ? record.linked() : record.shared();
    } else if (record.has_entry() || record.has_version() || record.has_balance()) {
      records_.push_back(std::move(record));
      contents_.emplace_back();
    } else if (!content.extents().empty()) {  // The rest of that file was unreadable.
      KFS_RETURN_IF_ERROR(Flush());
      auto& extents = *contents_.back().mutable_extents();
      extents.erase(
          std::remove_if(extents.begin(), extents.end(),
                         [](const v1::Extent& extent) { return extent.blob().share() != 0; }),
          extents.end());
      libfs::AbandonBlobs(transport_, std::array<const v1::Content*, 1>{&contents_.back()});
      contents_.back().Clear();
    }
    return bytes_ >= kMaxRepairBytes || records_.size() >= kBatchWindow ? Flush()
                                                                        : absl::OkStatus();
  }

  absl::Status Flush() {
    transport_.Store(jobs_);
    KFS_RETURN_IF_ERROR(libfs::FirstFailure(jobs_));
    jobs_.clear();
    for (const auto& [id, content] : std::exchange(unstored_, {})) {
      if (content.extents_size() == 1) shared_[id] = content.extents(0).blob().SerializeAsString();
    }
    data_.clear();
    bytes_ = 0;
    const rpc::ViewPtr view = transport_.known_view();
    libfs::Batch batch(context_);
    for (size_t i = 0; i < records_.size(); ++i)
      KFS_RETURN_IF_ERROR(AddOp(*view, records_[i], contents_[i], batch));
    batch.Run();
    for (size_t i = 0; i < batch.size(); ++i) KFS_RETURN_IF_ERROR(batch.status(i));
    records_.clear();
    contents_.erase(contents_.begin(), contents_.end() - 1);
    if (contents_.back().extents().empty() && shared_.empty()) in_flight_.reset();
    return absl::OkStatus();
  }

 private:
  void Plan(std::string& bytes, uint64_t offset, v1::Content& content) {
    libfs::PlanWrite(transport_, data_.emplace_back(std::move(bytes)), offset, content, jobs_);
  }

  // From a shared blob as the backup names it to the one that was stored for it.
  absl::Status Translate(v1::Blob& blob) const {
    const auto found = shared_.find(rules::IdOf(blob));
    const uint64_t share = blob.share();
    if (found == shared_.end() || !blob.ParseFromString(found->second))
      return Error(EBADMSG, "the backup names data that it does not have");
    blob.set_share(share);
    return absl::OkStatus();
  }

  absl::Status AddOp(const rpc::ClusterView& view, v1::BackupRecord& record, v1::Content& content,
                     libfs::Batch& batch) const {
    if (record.has_balance()) {
      KFS_RETURN_IF_ERROR(Translate(*record.mutable_balance()));
      const uint32_t keeper = view.Owner(rules::LedgerKey(record.balance()).view());
      *batch.AddForGroup(keeper).mutable_release()->add_blobs() = record.balance();
      return absl::OkStatus();
    }
    for (v1::Extent& extent : *content.mutable_extents()) {
      if (extent.blob().share() != 0) KFS_RETURN_IF_ERROR(Translate(*extent.mutable_blob()));
    }
    const v1::Key& key = record.has_entry() ? record.entry().key() : record.version().key();
    v1::RepairOp& op = *batch.AddForGroup(view.Owner(rules::ViewOf(key))).mutable_repair();
    *op.mutable_key() = key;
    record.has_entry() ? op.mutable_insert()->CopyFrom(record.entry().inode())
                       : op.mutable_insert_version()->CopyFrom(record.version());
    if (content.extents().empty()) return absl::OkStatus();
    v1::Inode& inode =
        op.has_insert() ? *op.mutable_insert() : *op.mutable_insert_version()->mutable_inode();
    *inode.mutable_content()->mutable_extents() = content.extents();
    return absl::OkStatus();
  }

  const libfs::Context& context_;
  libfs::Transport& transport_;
  std::optional<libfs::WritesInFlight::Entry> in_flight_;
  std::vector<v1::BackupRecord> records_;
  std::deque<v1::Content> contents_{1};  // Their extents, and those of the next so far.
  // Shared blobs by their ids in the backup. Those that are stored are serialized, to save memory.
  std::map<BlobId, v1::Content> unstored_;
  std::map<BlobId, std::string> shared_;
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
                         *op.mutable_restore()->mutable_catalog() = record.start().catalog();
                         return libfs::AskCoordinator(*context_, op).status();
                       }));
  KFS_RETURN_IF_ERROR(restorer.Flush());
  op.mutable_restore()->set_finished(true);
  KFS_RETURN_IF_ERROR(libfs::AskCoordinator(*context_, op).status());
  return report;
}

}  // namespace kestrelfs
