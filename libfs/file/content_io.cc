#include "libfs/file/content_io.h"

#include <algorithm>
#include <cstring>
#include <map>

#include "common/base/checksum.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/rules/links.h"
#include "common/rules/records.h"
#include "libfs/file/cleanup_scope.h"

namespace kestrelfs::libfs {

namespace {

// Data nodes delete nothing for a user.
void DiscardThroughMNode(Transport& transport, const std::map<BlobId, const v1::Blob*>& blobs) {
  std::vector<v1::Op> ops((blobs.size() + kMaxBlobsPerFrame - 1) / kMaxBlobsPerFrame);
  size_t count = 0;
  for (const auto& [id, blob] : blobs)
    *ops[count++ / kMaxBlobsPerFrame].mutable_discard()->add_blobs() = *blob;
  std::vector<Request> requests;
  requests.reserve(ops.size());
  for (v1::Op& op : ops) requests.push_back({.op = &op});
  transport.Execute(requests);
}

}  // namespace

absl::Status PlanRead(const v1::Content& content, uint64_t offset, std::span<char> buffer,
                      std::vector<rpc::BlobJob>& jobs) {
  const std::string& head = content.head();
  if (offset < head.size() && Crc32c(head) != content.head_crc()) {
    return Error(EIO, "the data fails its checksum");
  }
  auto fill_gap = [&](uint64_t begin, uint64_t end) {
    char* const into = buffer.data() + (begin - offset);
    const size_t copied = begin < head.size() ? head.copy(into, end - begin, begin) : 0;
    std::fill(into + copied, into + (end - begin), '\0');
  };
  const uint64_t end = offset + buffer.size();
  const auto& extents = content.extents();
  auto extent =
      std::partition_point(extents.begin(), extents.end(), [&](const v1::Extent& candidate) {
        return candidate.offset() + candidate.length() <= offset;
      });
  uint64_t at = offset;
  for (; at < end && extent != extents.end() && extent->offset() < end; ++extent) {
    const uint64_t from = std::max(at, extent->offset());
    const uint64_t to = std::min(end, extent->offset() + extent->length());
    const v1::Blob& blob = extent->blob();
    if (from >= to || (blob.stores().empty() && !rules::IsLinked(blob)) ||
        uint64_t{extent->blob_offset()} + extent->length() > blob.size()) {
      return Error(EIO, "the file's extents are malformed");
    }
    fill_gap(at, from);
    jobs.push_back(
        {.store = blob.stores().empty() ? 0 : blob.stores(0),
         .id = rules::IdOf(blob),
         .size = blob.size(),
         .offset = static_cast<uint32_t>(extent->blob_offset() + (from - extent->offset())),
         .length = static_cast<uint32_t>(to - from),
         .into = buffer.data() + (from - offset),
         .source = &blob});
    at = to;
  }
  fill_gap(at, end);
  return absl::OkStatus();
}

void PlanWrite(Transport& transport, std::string_view data, uint64_t offset, v1::Content& content,
               std::vector<rpc::BlobJob>& jobs) {
  for (size_t done = 0; done < data.size(); done += kMaxBlobBytes) {
    const auto size = static_cast<uint32_t>(std::min(kMaxBlobBytes, data.size() - done));
    v1::Extent& extent = *content.add_extents();
    extent.set_offset(offset + done);
    extent.set_length(size);
    v1::Blob& blob = *extent.mutable_blob() = transport.NewBlob(size);
    jobs.push_back(
        {.id = rules::IdOf(blob), .size = size, .from = data.data() + done, .stored = &blob});
  }
}

absl::Status FirstFailure(std::span<const rpc::BlobJob> jobs) {
  for (const rpc::BlobJob& job : jobs) KFS_RETURN_IF_ERROR(job.status);
  return absl::OkStatus();
}

absl::Status OutageOf(std::span<const rpc::BlobJob> jobs) {
  for (const rpc::BlobJob& job : jobs) {
    if (job.transient) return Annotate(job.status, "not tried");
  }
  return absl::OkStatus();
}

absl::Status ReadContent(Transport& transport, const v1::Content& content, uint64_t offset,
                         std::span<char> buffer) {
  std::vector<rpc::BlobJob> jobs;
  KFS_RETURN_IF_ERROR(PlanRead(content, offset, buffer, jobs));
  transport.Read(jobs);
  return FirstFailure(jobs);
}

absl::Status StoreBlobs(Transport& transport, std::string_view data, uint64_t offset,
                        v1::Content& content) {
  std::vector<rpc::BlobJob> jobs;
  PlanWrite(transport, data, offset, content, jobs);
  transport.Store(jobs);
  return FirstFailure(jobs);
}

void AbandonBlobs(Transport& transport, std::span<const v1::Content* const> contents) {
  std::map<BlobId, const v1::Blob*> blobs;
  for (const v1::Content* content : contents) {
    for (const v1::Extent& extent : content->extents()) {
      if (!extent.blob().stores().empty())
        blobs.emplace(rules::IdOf(extent.blob()), &extent.blob());
    }
  }
  if (blobs.empty()) return;
  const CleanupScope brief;
  if (!transport.is_admin()) return DiscardThroughMNode(transport, blobs);
  std::vector<rpc::BlobJob> jobs;
  for (const auto& [id, blob] : blobs) {
    for (const uint32_t store : blob->stores()) jobs.push_back({.store = store, .id = id});
  }
  transport.TryOnce(rpc::BlobVerb::kDelete, jobs);
}

absl::StatusOr<uint64_t> FindDataOrHole(const v1::Inode& inode, uint64_t offset, bool data) {
  if (offset >= inode.size()) return Error(ENXIO);
  if (data && offset < inode.content().head().size()) return offset;
  if (!data) offset = std::max<uint64_t>(offset, inode.content().head().size());
  for (const v1::Extent& extent : inode.content().extents()) {
    const uint64_t end = extent.offset() + extent.length();
    if (end <= offset) continue;
    if (data) return std::max(offset, extent.offset());
    if (extent.offset() > offset) break;
    offset = end;
  }
  if (data) return Error(ENXIO);
  return offset;
}

absl::Status MissingBlob() { return Error(EIO, "a data node has lost part of the file"); }

}  // namespace kestrelfs::libfs
