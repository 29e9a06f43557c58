#include "tools/transfer/bucket/object_source.h"

#include <utility>

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "libfs/namespace/context.h"

namespace kestrelfs::transfer {

ObjectSource::ObjectSource(std::shared_ptr<s3::BucketClient> bucket, std::string prefix,
                           TransferLog& log)
    : bucket_(std::move(bucket)),
      prefix_(std::move(prefix)),
      log_(log),
      mode_(S_IFREG | (0666 & ~libfs::ProcessUmask())) {}

absl::StatusOr<std::unique_ptr<ObjectSource>> ObjectSource::Open(
    std::shared_ptr<s3::BucketClient> bucket, const s3::ObjectUrl& url,
    const ImportOptions& options, TransferLog& log) {
  std::unique_ptr<ObjectSource> source(new ObjectSource(std::move(bucket), PrefixOf(url), log));
  s3::BucketClient& client = *source->bucket_;
  source->listing_ =
      std::make_unique<Listing>(client, source->prefix_, std::min(options.jobs, kMaxListers));
  absl::StatusOr<s3::ListedObject> single = Error(ENOENT);
  absl::StatusOr<std::vector<Listing::Found>> first = source->listing_->Next();
  if (options.mirror) {
    if (first.ok() && first->size() == 1 && first->front().object.key == source->prefix_ &&
        first->front().object.size == 0)
      first = source->listing_->Next();
    KFS_RETURN_IF_ERROR(first.status());
  }
  // Keys may allow reading an object, and not listing.
  if (url.key != source->prefix_ && (first.ok() || ErrorNumber(first.status()) == EACCES))
    single = client.Head(url.key);
  // Some tools leave an empty object of a directory's name.
  if (single.ok() && single->size == 0 && (options.mirror || !first.ok())) single = Error(ENOENT);
  if (first.ok() && !first->empty()) {
    if (single.ok() && single->size > 0)
      log.Refuse(client.UrlOf(url.key), "other keys make a directory of its name");
    source->page_ = *std::move(first);
    return source;
  }
  if (!single.ok()) {
    KFS_RETURN_IF_ERROR(first.status());
    if (ErrorNumber(single.status()) != ENOENT) return single.status();
    return Error(ENOENT, Cat("there are no objects at or below ", Quote(client.UrlOf(url.key))));
  }
  source->listing_ = nullptr;
  source->prefix_ = url.key.substr(0, url.key.rfind('/') + 1);
  source->page_.push_back({*std::move(single)});
  return source;
}

std::string ObjectSource::url() const {
  return bucket_->UrlOf(listing_ == nullptr ? page_.front().object.key : prefix_);
}

std::optional<RemoteObject> ObjectSource::Sample() const {
  for (const Listing::Found& found : page_) {
    const std::string_view name = std::string_view(found.object.key).substr(prefix_.size());
    if (found.object.size > 0 && !found.has_children && CheckKeyIsPath(name).ok())
      return RemoteObject{bucket_, found.object};
  }
  return std::nullopt;
}

absl::Status ObjectSource::Add(Listing::Found found, Visit visit) {
  s3::ListedObject& object = found.object;
  Entry entry{object.key.substr(prefix_.size()), mode_, object.size, object.mtime_ns};
  const bool is_marker = object.key.ends_with('/');
  absl::Status usable = entry.name.empty() ? absl::OkStatus() : CheckKeyIsPath(entry.name);
  if (is_marker && object.size > 0)
    usable.Update(Error(EINVAL, "it ends in a slash, and has bytes"));
  if (found.has_children) usable.Update(Error(EISDIR, "other keys make a directory of its name"));
  if (!usable.ok()) {
    ++invalid_keys_;
    log_.Refuse(bucket_->UrlOf(object.key), FromAbsl(usable.message()));
    return absl::OkStatus();
  }
  if (entry.name.empty()) return absl::OkStatus();
  if (is_marker) {
    entry.name.pop_back();
    entry.mode = S_IFDIR | ACCESSPERMS;
  } else {
    entry.object = std::make_shared<RemoteObject>(RemoteObject{bucket_, std::move(object)});
    entry.offset = 0;
  }
  return visit(std::move(entry), nullptr);
}

absl::Status ObjectSource::ForEach(Visit visit) {
  while (!page_.empty()) {
    for (Listing::Found& found : std::exchange(page_, {}))
      KFS_RETURN_IF_ERROR(Add(std::move(found), visit));
    if (listing_ == nullptr) break;
    KFS_ASSIGN_OR_RETURN(page_, listing_->Next());
  }
  return absl::OkStatus();
}

TransferProgress ObjectSource::Progress(const TransferCounts& done) {
  const std::optional<TransferCounts> totals =
      listing_ == nullptr ? std::nullopt : listing_->totals();
  return totals ? ProgressOf(done, *totals) : TransferProgress{done};
}

}  // namespace kestrelfs::transfer
