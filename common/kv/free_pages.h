// LMDB reuses the pages that it has freed, but never makes its file shorter. This gives them back
// to the file system, as holes.
//
// clang-format off
// Invariants:
//  - Only pages that LMDB's next commit may overwrite become holes.
//  - No reader's root leads to a hole.
//  - Neither of LMDB's two roots on disk does, so a crash at any moment finds both trees whole.
//  - Nothing is moved or written, so it works on a disk with no room left.
// clang-format on
#ifndef KESTRELFS_COMMON_KV_FREE_PAGES_H_
#define KESTRELFS_COMMON_KV_FREE_PAGES_H_

#include <cstdint>

#include "absl/status/statusor.h"
#include "common/base/time.h"
#include "common/kv/lmdb_fwd.h"

namespace kestrelfs::kv {

// Goes on from page `next` for about `budget`, and leaves there where to go on, or 0 at the file's
// end. No write transaction may run meanwhile. It takes a bit of memory for each page of the file.
absl::Status PunchFreePages(MDB_env* env, Duration budget, uint64_t& next);

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_FREE_PAGES_H_
