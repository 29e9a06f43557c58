#include "tools/transfer/bucket/linking.h"

#include <vector>

#include "absl/strings/ascii.h"
#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rules/links.h"
#include "common/rules/records.h"
#include "libfs/namespace/batch.h"

namespace kestrelfs::transfer {

namespace {

v1::Blob BlobOf(const RemoteObject& object, uint64_t offset, uint32_t size) {
  v1::Link link;
  link.set_bucket(object.bucket->bucket());
  link.set_key(object.version.key);
  link.set_etag(object.version.etag);
  link.set_object_size(object.version.size);
  link.set_offset(offset);
  link.set_size(size);
  return rules::LinkedBlob(link);
}

// One that gives no answer just now is no reason to stop.
absl::Status CheckDataNodes(libfs::Transport& transport, const RemoteObject& object) {
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, transport.View());
  const v1::Blob blob = BlobOf(object, 0, 1);
  std::vector<rpc::BlobJob> jobs;
  for (const v1::ClusterMap::Store& store : view->map().stores()) {
    if (store.state() == v1::ClusterMap::Store::UP)
      jobs.push_back({.store = store.id(), .id = rules::IdOf(blob), .source = &blob});
  }
  transport.TryOnce(rpc::BlobVerb::kProbeLinked, jobs);
  for (const rpc::BlobJob& job : jobs) {
    const int error = ErrorNumber(job.status);
    // An object that this process cannot read either is not the data node's fault.
    if ((error == EIO || error == ENOSYS) && object.bucket->CheckSame(object.version).ok())
      return Annotate(job.status, error == ENOSYS ? "linked files need a newer data node"
                                                  : "the data nodes fetch linked files with AWS "
                                                    "settings of their own, and cannot");
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status PrepareLinks(const libfs::Context& context, const std::string& url,
                          const std::optional<RemoteObject>& sample) {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context.session());
  if (sample && !sample->version.etag.empty())
    KFS_RETURN_IF_ERROR(CheckDataNodes(session->transport(), *sample));
  libfs::Batch batch(context);
  batch.AddForCoordinator().mutable_link_prefix()->set_url(url);
  batch.Run();
  return Annotate(rpc::StatusOf(*batch.result(0)), Cat("cannot link to ", Quote(url)));
}

absl::StatusOr<size_t> MeasureLinks(const Entry& entry) {
  if (!entry.offset)
    return Error(ENOTSUP,
                 "it is compressed, encrypted or sparse, so it is no range of its archive and "
                 "cannot be linked");
  const s3::ListedObject& version = entry.object->version;
  if (version.etag.empty() || std::ranges::any_of(version.etag, absl::ascii_iscntrl))
    return Error(ENOTSUP, "the store gives it no ETag, by which a change would show");
  constexpr size_t kBytesOfNumbers = 96;
  const size_t each = entry.object->bucket->bucket().size() + version.key.size() +
                      version.etag.size() + kBytesOfNumbers;
  const uint64_t count = entry.size / kMaxBlobBytes + 1;
  if (each > kMaxLinkBytes || count > std::min(kMaxExtents, kMaxLinkListBytes / each))
    return Error(EFBIG, "it is too large to be linked");
  return count * each;
}

v1::Content LinkedContent(const Entry& entry) {
  v1::Content content;
  for (uint64_t at = 0; at < entry.size; at += kMaxBlobBytes) {
    v1::Extent& extent = *content.add_extents();
    extent.set_offset(at);
    extent.set_length(std::min<uint64_t>(kMaxBlobBytes, entry.size - at));
    *extent.mutable_blob() = BlobOf(*entry.object, entry.offset.value_or(0) + at, extent.length());
  }
  return content;
}

}  // namespace kestrelfs::transfer
