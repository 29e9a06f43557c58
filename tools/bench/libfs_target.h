#ifndef KESTRELFS_TOOLS_BENCH_LIBFS_TARGET_H_
#define KESTRELFS_TOOLS_BENCH_LIBFS_TARGET_H_

#include <memory>

#include "kestrelfs/client.h"
#include "tools/bench/target.h"

namespace kestrelfs::bench {

// `client` must outlive the target.
std::unique_ptr<Target> MakeLibFsTarget(const Client& client);

}  // namespace kestrelfs::bench

#endif  // KESTRELFS_TOOLS_BENCH_LIBFS_TARGET_H_
