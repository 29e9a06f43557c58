#include "libfs/namespace/exact_directories.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "libfs/namespace/batch.h"

namespace kestrelfs::libfs {

namespace {

// Returns false if the shares were counted under different placements, and so do not add up.
absl::StatusOr<bool> AddShares(const Batch& batch, size_t first, uint32_t groups,
                               int64_t mtime_set_ns, FileInfo& info) {
  if (absl::StatusOr<bool> agree = batch.AddsUp(first, groups); !agree.value_or(false))
    return agree;
  DirectoryTotals totals;
  int64_t changed_ns = 0;
  for (size_t i = first; i < first + groups; ++i) {
    const v1::Result& share = *batch.result(i);
    totals.children += share.delta().children();
    totals.subdirectories += share.delta().subdirectories();
    totals.bytes += share.delta().bytes();
    changed_ns = std::max(changed_ns, share.delta().mtime_ns());
  }
  info.totals = totals;
  if (info.nlink != 0)
    info.nlink = static_cast<uint32_t>(std::min<uint64_t>(2 + totals.subdirectories, UINT32_MAX));
  if (changed_ns > mtime_set_ns) info.mtime_ns = changed_ns;
  info.ctime_ns = std::max(info.ctime_ns, changed_ns);
  return true;
}

}  // namespace

absl::Status MakeExact(const Context& context, std::vector<InexactDirectory> directories) {
  absl::Status failure;
  MismatchBackoff backoff;
  while (!directories.empty()) {
    const uint32_t groups = (*context.session())->transport().known_view()->groups();
    Batch batch(context);
    std::vector<InexactDirectory> asked;
    for (; !directories.empty() && batch.size() < kBatchWindow; directories.pop_back()) {
      asked.push_back(directories.back());
      for (uint32_t group = 0; group < groups; ++group) {
        v1::GetDeltaOp& op = *batch.AddForGroup(group).mutable_get_delta();
        op.set_directory(asked.back().info->inode);
        op.set_snapshot(asked.back().info->snapshot);
      }
    }
    const size_t others = directories.size();
    batch.Run();
    for (size_t i = 0; i < asked.size(); ++i) {
      const absl::StatusOr<bool> added =
          AddShares(batch, i * groups, groups, asked[i].mtime_set_ns, *asked[i].info);
      failure.Update(added.status());
      if (added.ok() && !*added) directories.push_back(asked[i]);
    }
    if (!batch.Outage().ok()) break;
    KFS_RETURN_IF_ERROR(backoff.Note(directories.size() > others));
  }
  return failure;
}

}  // namespace kestrelfs::libfs
