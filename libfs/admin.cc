#include "kestrelfs/admin.h"

#include <algorithm>
#include <thread>

#include "common/status.h"
#include "libfs/batch.h"
#include "libfs/fsck.h"
#include "rpc/round.h"

namespace kestrelfs {

namespace {

// Status should tell of a dead server promptly, not wait for its return.
constexpr std::chrono::seconds kStatusPatience{5};

MNodeStatus StatusOfMNode(uint32_t group, const std::string& primary, const v1::Result& result) {
  const v1::Stats& stats = result.stats();
  return {.group = group,
          .primary = primary,
          .health = rpc::StatusOf(result),
          .inodes = stats.inodes(),
          .ops = stats.ops(),
          .messages = stats.messages(),
          .forwarded = stats.forwarded(),
          .busy_seconds = stats.busy_seconds(),
          .mutations = stats.mutations(),
          .commits = stats.commits(),
          .directory_fetches = stats.directory_fetches(),
          .cached_directories = stats.cached_directories(),
          .locks = stats.locks(),
          .pending_reclaim = stats.pending_reclaim(),
          .used_bytes = stats.used_bytes()};
}

std::vector<StoreStatus> StatusOfStores(libfs::Transport& transport, const v1::ClusterMap& map) {
  std::vector<rpc::StoreUsage> usages(map.stores_size());
  std::vector<rpc::BlobJob> jobs;
  for (const v1::ClusterMap::Store& store : map.stores())
    jobs.push_back({.store = store.id(), .usage = &usages[jobs.size()]});
  transport.Transfer(rpc::BlobVerb::kUsage, jobs, /*retry=*/false);
  std::vector<StoreStatus> stores;
  for (const v1::ClusterMap::Store& store : map.stores()) {
    const rpc::StoreUsage& usage = usages[stores.size()];
    stores.push_back({store.id(), store.address(), jobs[stores.size()].status, usage.used_bytes,
                      usage.live_bytes, usage.free_bytes, usage.blobs});
  }
  return stores;
}

absl::Status SendException(const libfs::Context& context, std::string_view name,
                           v1::Exception::Kind kind, uint32_t group) {
  return libfs::RunOne(context, [&](libfs::Batch& batch) {
    v1::Exception& exception =
        *batch.AddForCoordinator().mutable_set_exception()->mutable_exception();
    exception.set_name(libfs::Bounded(name));
    exception.set_kind(kind);
    exception.set_group(group);
  });
}

}  // namespace

absl::StatusOr<ClusterStatus> Admin::Status() const {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  libfs::Transport& transport = session->transport();
  const Duration patience = std::min<Duration>(transport.timeout(), kStatusPatience);
  KFS_RETURN_IF_ERROR(transport.FetchMap(Now() + patience));
  const rpc::ViewPtr view = transport.known_view();

  v1::Op op;
  op.mutable_stats();
  rpc::Round round;
  for (uint32_t group = 0; group < view->groups(); ++group) round.Add(view->mnode(group), op);
  const std::vector<rpc::ResultPtr> results = round.Run(Now() + patience);

  ClusterStatus status{.map_version = view->map().version(),
                       .stores = StatusOfStores(transport, view->map())};
  for (uint32_t group = 0; group < view->groups(); ++group) {
    status.mnodes.push_back(StatusOfMNode(group, view->mnode(group).address(), *results[group]));
  }
  for (const v1::Exception& exception : view->map().exceptions()) {
    status.exceptions.push_back({exception.name()});
    if (exception.kind() == v1::Exception::OVERRIDE)
      status.exceptions.back().group = exception.group();
  }
  return status;
}

absl::StatusOr<SpaceInfo> Client::StatFs() const {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, session->transport().View());
  libfs::Batch batch(*context_);
  for (uint32_t group = 0; group < view->groups(); ++group)
    batch.AddForGroup(group).mutable_stats();
  batch.Run();
  SpaceInfo space;
  for (size_t i = 0; i < batch.size(); ++i) {
    KFS_RETURN_IF_ERROR(batch.status(i));
    space.inodes += batch.result(i)->stats().inodes();
    space.used_bytes += batch.result(i)->stats().used_bytes();
  }
  libfs::Transport& transport = session->transport();
  for (const StoreStatus& store : StatusOfStores(transport, transport.known_view()->map())) {
    KFS_RETURN_IF_ERROR(store.health);
    space.used_bytes += store.used_bytes;
    space.free_bytes += store.free_bytes;
  }
  return space;
}

absl::Status Admin::SetException(const PlacementException& exception) const {
  return SendException(*context_, exception.name,
                       exception.group ? v1::Exception::OVERRIDE : v1::Exception::PATH_WALK,
                       exception.group.value_or(0));
}

absl::Status Admin::RemoveException(std::string_view name) const {
  return SendException(*context_, name, v1::Exception::KIND_UNSPECIFIED, 0);
}

absl::StatusOr<FsckReport> Admin::Fsck(const FsckOptions& options) const {
  constexpr int kPasses = 3;
  KFS_ASSIGN_OR_RETURN(FsckReport report, libfs::CheckVolume(*context_, options));
  for (int pass = 1; pass < kPasses && !report.problems.empty(); ++pass) {
    std::this_thread::sleep_for(std::chrono::milliseconds(500));
    const std::vector<FsckReport::Problem> earlier = std::move(report.problems);
    KFS_ASSIGN_OR_RETURN(report, libfs::CheckVolume(*context_, options));
    std::erase_if(report.problems, [&](const FsckReport::Problem& problem) {
      return !std::binary_search(earlier.begin(), earlier.end(), problem);
    });
  }
  return report;
}

}  // namespace kestrelfs
