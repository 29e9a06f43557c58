#include <algorithm>
#include <string>
#include <vector>

#include "common/kv/record.h"
#include "proto/disk.pb.h"
#include "server/namespace/open_file_leases.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

// Presumed abort. A transaction that the coordinator once began and no longer runs has either been
// applied everywhere or will never commit, so this is safe however late it arrives.
absl::Status AbortStale(OpContext& context, OpenFileLeases& leases) {
  const v1::FenceOp& alive = context.op().fence();
  leases.NoteCoordinator();
  std::vector<std::string> abandoned;
  context.shard().txn().Scan(kLocks, "", [&](std::string_view key, std::string_view value) {
    v1::Counter holder;
    if (kv::ParseRecord(key, value, holder).ok() && holder.value() < alive.next() &&
        std::count(alive.active().begin(), alive.active().end(), holder.value()) == 0) {
      abandoned.emplace_back(key);
    }
    return true;
  });
  for (const std::string& key : abandoned) context.shard().Unlock(KeyView::Decode(key));
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
