#include "common/base/path.h"
#include "common/rules/records.h"
#include "common/threads/parallel.h"
#include "kestrelfs/admin.h"
#include "libfs/file/content_io.h"
#include "libfs/namespace/anchors.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/path_error.h"

namespace kestrelfs {

namespace {

// Reads each blob into scratch memory, which leaves it in the node cache.
void ReadIntoCache(libfs::Transport& transport, std::span<rpc::BlobJob* const> blobs) {
  constexpr size_t kStepBytes = 2 * kMaxBlobBytes;
  const auto scratch = std::make_unique_for_overwrite<char[]>(kStepBytes);
  for (absl::Status outage; !blobs.empty();) {
    std::vector<rpc::BlobJob> step;
    for (size_t used = 0; step.size() < blobs.size(); used += step.back().length) {
      const rpc::BlobJob& blob = *blobs[step.size()];
      if (used + blob.length > kStepBytes) break;
      step.emplace_back(blob).into = scratch.get() + used;
    }
    if (outage.ok()) transport.Read(step);
    for (size_t i = 0; i < step.size(); ++i)
      blobs[i]->status = outage.ok() ? step[i].status : outage;
    outage.Update(libfs::OutageOf(step));
    blobs = blobs.subspan(step.size());
  }
}

absl::Status WarmFiles(const libfs::Context& context, libfs::Transport& transport,
                       libfs::Anchors& anchors, const std::vector<std::string>& paths,
                       TreeSize& warmed) {
  libfs::Batch batch(context);
  for (const std::string& path : paths) {
    KFS_ASSIGN_OR_RETURN(const libfs::Anchors::Route route, anchors.Find(path));
    v1::Op& op = batch.Add(route.rest);
    route.Apply(op);
    v1::OpenOp& open = *op.mutable_open();
    open.set_read(true);
    open.set_whole(true);
  }
  batch.Run();
  std::vector<rpc::BlobJob> jobs;
  std::vector<size_t> owners;
  for (size_t i = 0; i < paths.size(); ++i) {
    if (batch.result(i)->error() == ENOENT) continue;  // Removed meanwhile.
    KFS_RETURN_IF_ERROR(batch.status(i));
    ++warmed.files;
    for (const v1::Extent& extent : batch.result(i)->inode().content().extents()) {
      const v1::Blob& blob = extent.blob();
      jobs.push_back({.id = rules::IdOf(blob), .size = blob.size(), .source = &blob});
      if (transport.cache() != nullptr)
        jobs.back().length = std::min<uint32_t>(blob.size(), kMaxBlobBytes);
      owners.push_back(i);
      warmed.bytes += extent.length();
    }
  }
  // Neighbours in a pack then share a frame, and so a request.
  std::vector<rpc::BlobJob*> order = rpc::PointersTo(jobs);
  std::ranges::sort(order, {}, &rpc::BlobJob::id);
  constexpr size_t kLanes = 4;
  KFS_RETURN_IF_ERROR(InParallel(kLanes, kLanes, [&](size_t lane) {
    const size_t first = order.size() * lane / kLanes;
    const auto own = std::span(order).subspan(first, order.size() * (lane + 1) / kLanes - first);
    transport.cache() != nullptr ? ReadIntoCache(transport, own)
                                 : transport.ThroughCache(rpc::BlobVerb::kWarm, own);
    return absl::OkStatus();
  }));
  for (size_t i = 0; i < jobs.size(); ++i) {
    if (ErrorNumber(jobs[i].status) != ENOENT)
      KFS_RETURN_IF_ERROR(libfs::About(paths[owners[i]], jobs[i].status));
  }
  return absl::OkStatus();
}

}  // namespace

std::optional<uint64_t> Admin::NodeCacheRoom() const {
  const absl::StatusOr<libfs::Session*> session = context_->session();
  const libfs::NodeCache* const cache = session.ok() ? (*session)->transport().cache() : nullptr;
  return cache == nullptr ? std::nullopt : std::optional(cache->max_data_bytes());
}

absl::StatusOr<TreeSize> Admin::Warm(std::string_view path) const {
  const Client client(context_);
  KFS_ASSIGN_OR_RETURN(const FileInfo top, client.Stat(path));
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  libfs::Transport& transport = session->transport();
  TreeSize warmed;
  if (transport.cache() != nullptr) {
    transport.cache()->Release();
  } else if (transport.known_view()->map().storage().empty()) {
    return warmed;
  }
  libfs::Anchors anchors(*context_, std::string(path));
  std::vector<std::string> paths;
  if (top.is_file()) paths.emplace_back(path);
  if (top.is_directory()) {
    KFS_RETURN_IF_ERROR(
        client.Walk(path, [&](const std::string& directory, std::span<const DirEntry> entries) {
          for (const DirEntry& entry : entries) {
            if (S_ISREG(entry.type)) paths.push_back(JoinPath(directory, entry.name));
            if (paths.size() == kBatchWindow)
              KFS_RETURN_IF_ERROR(
                  WarmFiles(*context_, transport, anchors, std::exchange(paths, {}), warmed));
          }
          return absl::OkStatus();
        }));
  }
  KFS_RETURN_IF_ERROR(WarmFiles(*context_, transport, anchors, paths, warmed));
  return warmed;
}

}  // namespace kestrelfs
