#include <deque>
#include <map>
#include <utility>

#include "common/rules/records.h"
#include "common/rules/shares.h"
#include "kestrelfs/admin.h"
#include "libfs/file/content_io.h"
#include "tools/admin/backup_file.h"
#include "tools/admin/backup_shelf.h"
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

  // The backup's extents are in the volume's packs already.
  void KeepExtents() { keeps_extents_ = true; }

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
    } else if (keeps_extents_) {
      content.Clear();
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
      if (extent.blob().share() != 0 && !keeps_extents_)
        KFS_RETURN_IF_ERROR(Translate(*extent.mutable_blob()));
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
  bool keeps_extents_ = false;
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

absl::StatusOr<BackupReport> ReadThrough(libfs::BackupSource& in,
                                         absl::FunctionRef<absl::Status(v1::BackupRecord&)> visit) {
  BackupReport report;
  for (v1::BackupRecord record;;) {
    KFS_ASSIGN_OR_RETURN(const bool more, in.Next(record));
    if (!more) return report;
    libfs::CountRecord(record, report);
    KFS_RETURN_IF_ERROR(visit(record));
  }
}

absl::StatusOr<BackupReport> VerifyAll(libfs::BackupSource& in) {
  return ReadThrough(in, [](v1::BackupRecord&) { return absl::OkStatus(); });
}

absl::StatusOr<std::unique_ptr<libfs::BackupSource>> OpenAtUrl(const std::string& url,
                                                               uint64_t number) {
  KFS_ASSIGN_OR_RETURN(auto shelf, libfs::BackupShelf::Open(url));
  KFS_ASSIGN_OR_RETURN(v1::BackupManifest manifest, shelf->Load(number));
  return libfs::ReadFromShelf(std::move(shelf), std::move(manifest), /*with_data=*/true);
}

v1::RestoreOp RestoreOpFor(const v1::BackupRecord::Start& start) {
  v1::RestoreOp op;
  op.set_backup(start.id());
  op.set_last_id_range(start.last_id_range());
  *op.mutable_quotas() = start.quotas();
  *op.mutable_linked_prefixes() = start.linked_prefixes();
  *op.mutable_catalog() = start.catalog();
  *op.mutable_exceptions() = start.exceptions();
  *op.mutable_pins() = start.pins();
  op.set_backup_every_seconds(start.backup_every_seconds());
  return op;
}

absl::StatusOr<BackupReport> RestoreFrom(const libfs::Context& context, libfs::BackupSource& in) {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context.session());
  libfs::Transport& transport = session->transport();
  Restorer restorer(context, transport);
  v1::Op op;
  auto take = [&](v1::BackupRecord& record) {
    if (!record.has_start()) return restorer.Add(record);
    if (const uint64_t volume = record.start().in_packs_of(); volume != 0) {
      if (volume != transport.known_view()->map().volume())
        return Error(EINVAL, "that backup has only metadata; --recover brings its volume back");
      restorer.KeepExtents();
    }
    *op.mutable_restore() = RestoreOpFor(record.start());
    KFS_RETURN_IF_ERROR(libfs::AskCoordinator(context, op).status());
    return transport.LatestView().status();  // With the backup's pins and exceptions.
  };
  KFS_ASSIGN_OR_RETURN(BackupReport report, ReadThrough(in, take));
  KFS_RETURN_IF_ERROR(restorer.Flush());
  op.mutable_restore()->set_finished(true);
  KFS_RETURN_IF_ERROR(libfs::AskCoordinator(context, op).status());
  return report;
}

}  // namespace

absl::StatusOr<BackupReport> VerifyBackup(const std::string& path) {
  if (s3::ObjectStore::IsUrl(path)) return VerifyBackup(path, 0);
  KFS_ASSIGN_OR_RETURN(const auto in, libfs::BackupReader::Open(path));
  return VerifyAll(*in);
}

absl::StatusOr<BackupReport> VerifyBackup(const std::string& url, uint64_t number) {
  KFS_ASSIGN_OR_RETURN(const auto in, OpenAtUrl(url, number));
  return VerifyAll(*in);
}

absl::StatusOr<BackupReport> Admin::Restore(const std::string& path) const {
  if (s3::ObjectStore::IsUrl(path)) return Restore(path, 0);
  KFS_ASSIGN_OR_RETURN(const auto in, libfs::BackupReader::Open(path));
  if (in->is_regular()) KFS_RETURN_IF_ERROR(VerifyBackup(path).status());
  return RestoreFrom(*context_, *in);
}

absl::StatusOr<BackupReport> Admin::Restore(const std::string& url, uint64_t number) const {
  KFS_ASSIGN_OR_RETURN(const auto in, OpenAtUrl(url, number));
  return RestoreFrom(*context_, *in);
}

absl::StatusOr<BackupReport> Admin::RecoverMetadata() const {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, session->transport().View());
  return Restore(libfs::MetadataUrl(view->map().storage(), view->map().volume()), 0);
}

}  // namespace kestrelfs
