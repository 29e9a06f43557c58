#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_COLLECTOR_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_COLLECTOR_H_

#include <cstdint>
#include <string_view>

#include "absl/status/statusor.h"

namespace kestrelfs::archive::live {

struct Collected {
  uint64_t objects = 0;
  uint64_t bytes = 0;
};

// Deletes the objects of a writable archive that no file and no directory uses. It needs the
// writers to be idle or gone: it fences those off, and gives EBUSY if one is at work. Unless it has
// seen every directory, it deletes nothing. A dry run also ends the idle writers' logs.
absl::StatusOr<Collected> CollectUnused(std::string_view url, bool dry_run);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_COLLECTOR_H_
