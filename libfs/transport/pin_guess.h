#ifndef KESTRELFS_LIBFS_TRANSPORT_PIN_GUESS_H_
#define KESTRELFS_LIBFS_TRANSPORT_PIN_GUESS_H_

#include "common/base/path.h"
#include "common/rpc/cluster.h"

namespace kestrelfs::libfs {

// The group that the directory at `path` below the directory `base` is probably pinned to. A wrong
// guess costs a hop.
inline std::optional<uint32_t> GuessPinnedGroup(const rpc::ClusterView& view, uint64_t base,
                                                std::string_view path) {
  if (base == kRootId && !LastName(path).empty()) return view.placement().GuessPin(path);
  const std::optional<Placement::Pin> pin = view.placement().PinOf(base);
  return pin ? std::optional(pin->group) : std::nullopt;
}

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_TRANSPORT_PIN_GUESS_H_
