// The part of Client that tells how full the volume is.
#include "common/base/status.h"
#include "common/rules/copies.h"
#include "kestrelfs/client.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/context.h"

namespace kestrelfs {

absl::StatusOr<SpaceInfo> Client::StatFs() const {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, session->transport().View());
  libfs::Batch batch(*context_);
  for (uint32_t group = 0; group < view->groups(); ++group)
    batch.AddForGroup(group).mutable_stats();
  batch.Run();
  SpaceInfo space;
  for (size_t i = 0; i < batch.size(); ++i) {
    if (batch.result(i)->error() != libfs::kGroupIsGone) KFS_RETURN_IF_ERROR(batch.status(i));
    space.inodes += batch.result(i)->stats().inodes();
    space.used_bytes += batch.result(i)->stats().used_bytes();
  }
  libfs::Transport& transport = session->transport();
  const rpc::ViewPtr latest = transport.known_view();
  const int copies = rules::WantedCopies(latest->map());
  for (const absl::StatusOr<rpc::StoreUsage>& store : transport.UsageOfStores(latest->map())) {
    if (!latest->map().storage().empty()) {  // Each tells of all the bucket.
      if (store.ok())
        return SpaceInfo{space.used_bytes + store->used_bytes, store->free_bytes, space.inodes};
      continue;
    }
    if (copies == 1) KFS_RETURN_IF_ERROR(store.status());
    if (!store.ok()) continue;
    space.used_bytes += store->used_bytes / copies;
    space.free_bytes += store->free_bytes / copies;
  }
  return space;
}

}  // namespace kestrelfs
