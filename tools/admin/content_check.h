#ifndef KESTRELFS_TOOLS_ADMIN_CONTENT_CHECK_H_
#define KESTRELFS_TOOLS_ADMIN_CONTENT_CHECK_H_

#include <set>
#include <string>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "kestrelfs/admin.h"
#include "libfs/transport/transport.h"

namespace kestrelfs::libfs {

enum class Verdict {
  kDamaged,
  kRepaired,
  kOutOfReach,  // It lacks copies, or could not be checked.
};

// Checks the extents of the files among a page of entries, and every copy of their blobs. Reports
// each damaged file once. With `repair`, it replaces a bad copy from a good one. It leaves out the
// data nodes in `down`, adds those of them that have copies to `skipped`, and fails only if another
// one does not answer.
// `link_outage` keeps why a linked bucket was out of reach, so that later pages do not wait for it.
absl::Status CheckContents(
    Transport& transport, const v1::Records& page, const FsckOptions& options,
    const std::set<uint32_t>& down, std::set<uint32_t>& skipped, absl::Status& link_outage,
    absl::FunctionRef<void(const v1::Key&, std::string problem, Verdict)> report);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_ADMIN_CONTENT_CHECK_H_
