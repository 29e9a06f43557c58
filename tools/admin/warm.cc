#include <deque>

#include "common/base/path.h"
#include "common/rules/links.h"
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

// One Warm call, on its caller's thread. It gathers blobs, and asks for them in the order in which
// they lie in their objects, so that neighbours share a request.
class Warmer {
 public:
  Warmer(const libfs::Context& context, libfs::Transport& transport, std::string_view top)
      : context_(context), transport_(transport), anchors_(context, std::string(top)) {}

  absl::Status Add(std::string path) {
    paths_.push_back(std::move(path));
    return paths_.size() < kBatchWindow ? absl::OkStatus() : OpenFiles();
  }

  absl::StatusOr<TreeSize> Finish() {
    KFS_RETURN_IF_ERROR(OpenFiles());
    KFS_RETURN_IF_ERROR(Fetch(linked_, rpc::BlobVerb::kWarmLinked));
    return warmed_;
  }

 private:
  struct Wanted {
    std::string order;
    std::string path;
    v1::Blob blob;
  };

  static std::string OrderOf(const v1::Blob& blob) {
    if (!rules::IsLinked(blob)) return rules::IdOf(blob).Encode();
    const v1::Link link = rules::ParseLink(blob.link()).value_or(v1::Link());
    return link.key() + '\0' + EncodeU64(link.offset());
  }

  absl::Status OpenFiles() {
    const std::vector<std::string> paths = std::exchange(paths_, {});
    libfs::Batch batch(context_);
    for (const std::string& path : paths) {
      KFS_ASSIGN_OR_RETURN(const libfs::Anchors::Route route, anchors_.Find(path));
      v1::Op& op = batch.Add(route.rest);
      route.Apply(op);
      op.mutable_open()->set_read(true);
      op.mutable_open()->set_whole(true);
    }
    batch.Run();
    const bool all =
        transport_.cache() != nullptr || !transport_.known_view()->map().storage().empty();
    std::deque<Wanted> stored;
    for (size_t i = 0; i < paths.size(); ++i) {
      if (batch.result(i)->error() == ENOENT) continue;  // Removed meanwhile.
      KFS_RETURN_IF_ERROR(batch.status(i));
      const v1::Inode& inode = batch.result(i)->inode();
      if (all || inode.linked_bytes() > 0) ++warmed_.files;
      for (const v1::Extent& extent : inode.content().extents()) {
        const bool linked = rules::IsLinked(extent.blob());
        if (!all && !linked) continue;
        (linked ? linked_ : stored).push_back({OrderOf(extent.blob()), paths[i], extent.blob()});
        warmed_.bytes += extent.length();
      }
    }
    KFS_RETURN_IF_ERROR(Fetch(stored, rpc::BlobVerb::kWarm));
    // A shard's members are not in the order of their names, so these wait for more.
    return linked_.size() < kMaxWarmedLinks ? absl::OkStatus()
                                            : Fetch(linked_, rpc::BlobVerb::kWarmLinked);
  }

  absl::Status Fetch(std::deque<Wanted>& gathered, rpc::BlobVerb verb) {
    std::deque<Wanted> wanted = std::exchange(gathered, {});
    std::ranges::sort(wanted, {}, &Wanted::order);
    std::vector<rpc::BlobJob> jobs;
    for (const Wanted& one : wanted) {
      jobs.push_back({.id = rules::IdOf(one.blob), .size = one.blob.size(), .source = &one.blob});
      if (transport_.cache() != nullptr)
        jobs.back().length = std::min<uint32_t>(one.blob.size(), kMaxBlobBytes);
    }
    const std::vector<rpc::BlobJob*> order = rpc::PointersTo(jobs);
    constexpr size_t kLanes = 4;
    KFS_RETURN_IF_ERROR(InParallel(jobs.empty() ? 0 : kLanes, kLanes, [&](size_t lane) {
      const size_t first = order.size() * lane / kLanes;
      const auto own = std::span(order).subspan(first, order.size() * (lane + 1) / kLanes - first);
      transport_.cache() != nullptr ? ReadIntoCache(transport_, own)
                                    : transport_.ThroughCache(verb, own);
      return absl::OkStatus();
    }));
    for (size_t i = 0; i < jobs.size(); ++i) {
      if (ErrorNumber(jobs[i].status) != ENOENT)
        KFS_RETURN_IF_ERROR(libfs::About(wanted[i].path, jobs[i].status));
    }
    return absl::OkStatus();
  }

  const libfs::Context& context_;
  libfs::Transport& transport_;
  libfs::Anchors anchors_;
  std::vector<std::string> paths_;
  std::deque<Wanted> linked_;
  TreeSize warmed_;
};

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
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, transport.LatestView());
  if (transport.cache() != nullptr) {
    transport.cache()->Release();
  } else if (view->map().storage().empty() && view->map().linked_prefixes().empty()) {
    return TreeSize();
  }
  Warmer warmer(*context_, transport, path);
  if (top.is_file()) KFS_RETURN_IF_ERROR(warmer.Add(std::string(path)));
  if (top.is_directory()) {
    KFS_RETURN_IF_ERROR(
        client.Walk(path, [&](const std::string& directory, std::span<const DirEntry> entries) {
          for (const DirEntry& entry : entries) {
            if (S_ISREG(entry.type))
              KFS_RETURN_IF_ERROR(warmer.Add(JoinPath(directory, entry.name)));
          }
          return absl::OkStatus();
        }));
  }
  return warmer.Finish();
}

}  // namespace kestrelfs
