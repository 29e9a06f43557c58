// The part of Client that tells when directories last changed.
#include <algorithm>

#include "common/base/status.h"
#include "kestrelfs/client.h"
#include "libfs/namespace/batch.h"

namespace kestrelfs {

namespace {

// Returns false if the MNodes' answers were given under different placements.
absl::StatusOr<bool> AskForChanges(const libfs::Context& context,
                                   std::span<const uint64_t> directories,
                                   std::span<int64_t> times) {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context.session());
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, session->transport().View());
  libfs::Batch batch(context);
  for (uint32_t group = 0; group < view->groups(); ++group) {
    batch.AddForGroup(group).mutable_get_delta()->mutable_others()->Assign(directories.begin(),
                                                                           directories.end());
  }
  batch.Run();
  if (absl::StatusOr<bool> agree = batch.AddsUp(0, view->groups()); !agree.value_or(false))
    return agree;
  for (size_t i = 0; i < batch.size(); ++i) {
    const auto& changed = batch.result(i)->changed_ns();
    if (std::cmp_not_equal(changed.size(), times.size()))
      return Error(ENOSYS, "an MNode is of a release that cannot tell");
    std::ranges::transform(times, changed, times.begin(), std::ranges::max);
  }
  return true;
}

}  // namespace

absl::StatusOr<std::vector<int64_t>> Client::LastChanges(
    std::span<const uint64_t> directories) const {
  std::vector<int64_t> times(directories.size());
  libfs::MismatchBackoff backoff;
  for (size_t done = 0; done < times.size();) {
    const size_t count = std::min(times.size() - done, kBatchWindow);
    KFS_ASSIGN_OR_RETURN(const bool agree,
                         AskForChanges(*context_, directories.subspan(done, count),
                                       std::span(times).subspan(done, count)));
    KFS_RETURN_IF_ERROR(backoff.Note(!agree));
    done += agree ? count : 0;
  }
  return times;
}

}  // namespace kestrelfs
