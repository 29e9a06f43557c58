// Export to a prefix of a bucket.
#include "absl/container/flat_hash_map.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/strings.h"
#include "common/rules/links.h"
#include "common/threads/parallel.h"
#include "libfs/file/background.h"
#include "libfs/namespace/context.h"
#include "libfs/namespace/path_error.h"
#include "tools/transfer/bucket/listing.h"
#include "tools/transfer/bucket/remote_object.h"
#include "tools/transfer/export.h"
#include "tools/transfer/transfer_log.h"

namespace kestrelfs {

namespace transfer {
namespace {

// One ExportToBucket call. The calling thread lists the bucket and then the tree. Other threads
// send the loads, and only read what the listing has left.
class BucketExporter {
 public:
  BucketExporter(const libfs::TreeClient& tree, std::shared_ptr<s3::BucketClient> bucket,
                 std::string prefix, const BucketExportOptions& options)
      : tree_(tree), bucket_(std::move(bucket)), prefix_(std::move(prefix)), options_(options) {}

  absl::StatusOr<TransferCounts> Run(uint64_t top_inode) {
    KFS_RETURN_IF_ERROR(ListObjects());
    KFS_ASSIGN_OR_RETURN(libfs::Session * session, tree_.context().session());
    KFS_ASSIGN_OR_RETURN(view_, session->transport().LatestView());
    if (options_.on_progress) {
      KFS_ASSIGN_OR_RETURN(total_, CountTree(tree_));
    }
    KFS_RETURN_IF_ERROR(
        tree_.WalkSorted(top_inode, {.with_info = true, .exact_directories = true},
                         [this](const std::string& path, const absl::StatusOr<DirEntry>& found) {
                           return found.ok() ? Add(path, *found) : found.status();
                         }));
    KFS_RETURN_IF_ERROR(Ship(0));
    KFS_RETURN_IF_ERROR(log_.Outcome("exported"));
    return done_;
  }

 private:
  // An object that is there. The last two are hashes.
  struct Present {
    uint64_t size;
    size_t copy_tag;
    size_t link_tag;
  };
  // A file, or the marker of an empty directory.
  struct Upload {
    std::string path;
    std::string key;
    uint64_t size = 0;
    const Present* present = nullptr;
    Buffer data;  // Of a small file.
    enum { kSent, kUnchanged, kLinked } outcome = kSent;

    bool is_marker() const { return key.ends_with('/'); }
  };
  using Load = std::vector<Upload>;

  static size_t HashOf(const std::string& text) { return std::hash<std::string>()(text); }

  absl::Status ListObjects() {
    Listing listing(*bucket_, prefix_, std::min(options_.jobs, kMaxListers));
    for (;;) {
      KFS_ASSIGN_OR_RETURN(const std::vector<Listing::Found> page, listing.Next());
      if (page.empty()) return absl::OkStatus();
      for (const Listing::Found& found : page) {
        const RemoteObject object{bucket_, found.object};
        present_[HashOf(found.object.key)] = {found.object.size, HashOf(object.CopyTag()),
                                              HashOf(object.LinkTag(0, found.object.size))};
      }
    }
  }

  absl::Status Add(const std::string& path, const DirEntry& found) {
    if (!found.info) return libfs::About(path, Error(EIO, "its record is damaged"));
    const FileInfo& info = *found.info;
    if (!info.is_file() && !info.is_directory()) {
      log_.Warn(Cat("skipping ", Quote(path), ": a bucket holds no symlinks or special files"));
      ++done_.skipped;
      return absl::OkStatus();
    }
    if (info.is_directory()) ++done_.directories;
    if (info.is_directory() && (!info.totals || info.totals->children > 0)) return absl::OkStatus();
    Upload upload{path, Cat(prefix_, path.substr(top_length_), info.is_file() ? "" : "/"),
                  info.is_file() ? info.size : 0};
    if (!IsUtf8(upload.key) || upload.key.size() > kMaxObjectKeyBytes) {
      log_.Refuse(path, Cat("a key must be UTF-8, of at most ", kMaxObjectKeyBytes, " bytes"));
      return absl::OkStatus();
    }
    const auto there = present_.find(HashOf(upload.key));
    if (there != present_.end()) upload.present = &there->second;
    if (upload.present != nullptr && IsKnownToMatch(info, *upload.present)) {
      upload.outcome = Upload::kUnchanged;
      Tally(upload);
      return absl::OkStatus();
    }
    load_bytes_ += upload.size;
    load_.push_back(std::move(upload));
    return load_.size() >= kBatchWindow || load_bytes_ >= kMaxObjectLoadBytes
               ? Ship(kMaxLoadsInFlight - 1)
               : absl::OkStatus();
  }

  static bool IsKnownToMatch(const FileInfo& info, const Present& present) {
    if (!info.is_file() || info.size == 0) return present.size == 0;
    const size_t tag = HashOf(info.content_tag);
    return info.size == present.size && !info.content_tag.empty() &&
           (tag == present.copy_tag || tag == present.link_tag);
  }

  void Tally(const Upload& upload) {
    if (upload.outcome == Upload::kLinked) {
      log_.Refuse(upload.path, Cat("it would replace ", Quote(bucket_->UrlOf(upload.key)),
                                   ", to which a file may be linked; see --force"));
    } else if (!upload.is_marker()) {
      Count(S_IFREG, upload.size, done_);
      done_.unchanged += upload.outcome == Upload::kUnchanged ? 1 : 0;
    }
  }

  absl::Status Ship(size_t leave_running) {
    load_bytes_ = 0;
    loads_.Push(
        [this, load = std::exchange(load_, {})]() mutable { return Send(std::move(load)); });
    while (loads_.size() > leave_running) {
      KFS_ASSIGN_OR_RETURN(const Load sent, loads_.Pop());
      for (const Upload& upload : sent) Tally(upload);
      if (options_.on_progress) options_.on_progress(ProgressOf(done_, total_));
    }
    return absl::OkStatus();
  }

  absl::StatusOr<Load> Send(Load load) const {
    std::vector<Upload*> small;
    std::vector<std::string> paths;
    for (Upload& upload : load) {
      if (upload.is_marker() || upload.size >= kMaxLoadBytes) continue;
      small.push_back(&upload);
      paths.push_back(upload.path);
    }
    std::vector<absl::StatusOr<Buffer>> contents = tree_.ReadMany(paths);
    for (size_t i = 0; i < small.size(); ++i) {
      KFS_RETURN_IF_ERROR(contents[i].status());
      small[i]->data = std::move(*contents[i]);
      small[i]->size = small[i]->data.size();
    }
    KFS_RETURN_IF_ERROR(InParallel(load.size(), RequestsOfOneLoad(options_.jobs),
                                   [&](size_t i) { return SendOne(load[i]); }));
    return load;
  }

  absl::Status SendOne(Upload& upload) const {
    std::unique_ptr<File> file;
    if (upload.data.size() < upload.size) {
      KFS_ASSIGN_OR_RETURN(file, tree_.Open(upload.path));
      upload.size = file->opened_as().size;
    }
    auto source = [&](uint64_t offset, size_t length,
                      std::string& scratch) -> absl::StatusOr<std::string_view> {
      if (file == nullptr) return upload.data.view().substr(offset, length);
      scratch.resize(length);
      KFS_ASSIGN_OR_RETURN(const size_t count, file->Pread(scratch, offset));
      if (count < length) return libfs::About(upload.path, Error(ESTALE, "it shrank meanwhile"));
      return scratch;
    };
    if (upload.present != nullptr && upload.present->size == upload.size) {
      RemoteObject ours;
      KFS_ASSIGN_OR_RETURN(ours.version.etag, s3::BucketClient::ETagOf(upload.size, source));
      if (!ours.version.etag.empty() && HashOf(ours.CopyTag()) == upload.present->copy_tag)
        upload.outcome = Upload::kUnchanged;
    }
    if (upload.outcome == Upload::kSent && upload.present != nullptr && !options_.force &&
        rules::MayBeLinked(view_->map(), bucket_->UrlOf(upload.key)))
      upload.outcome = Upload::kLinked;
    return upload.outcome == Upload::kSent ? bucket_->Put(upload.key, upload.size, source)
                                           : absl::OkStatus();
  }

  const libfs::TreeClient& tree_;
  const size_t top_length_ = JoinPath(tree_.top(), "").size();
  const std::shared_ptr<s3::BucketClient> bucket_;
  const std::string prefix_;
  const BucketExportOptions& options_;
  TransferLog log_{options_.on_warning};
  absl::flat_hash_map<size_t, Present> present_;  // By the hash of the key.
  rpc::ViewPtr view_;
  TransferCounts total_;
  TransferCounts done_;
  Load load_;
  uint64_t load_bytes_ = 0;
  libfs::BackgroundQueue<absl::StatusOr<Load>> loads_;
};

}  // namespace
}  // namespace transfer

absl::StatusOr<TransferCounts> ExportToBucket(const Client& client, std::string_view source,
                                              const std::string& url,
                                              const BucketExportOptions& options) {
  KFS_RETURN_IF_ERROR(transfer::CheckJobs(options.jobs));
  KFS_ASSIGN_OR_RETURN(const s3::ObjectUrl place, s3::ObjectUrl::Parse(url));
  KFS_ASSIGN_OR_RETURN(const uint64_t top, transfer::FindDirectory(client, source));
  KFS_ASSIGN_OR_RETURN(auto bucket, transfer::OpenBucket(place));
  const libfs::TreeClient tree(client, std::string(source));
  return transfer::BucketExporter(tree, std::move(bucket), transfer::PrefixOf(place), options)
      .Run(top);
}

}  // namespace kestrelfs
