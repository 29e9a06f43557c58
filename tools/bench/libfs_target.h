#ifndef KESTRELFS_CLI_BENCH_LIBFS_TARGET_H_
#define KESTRELFS_CLI_BENCH_LIBFS_TARGET_H_

#include <memory>

#include "cli/bench/target.h"
#include "kestrelfs/client.h"

namespace kestrelfs::bench {

// `client` must outlive the target.
std::unique_ptr<Target> MakeLibFsTarget(const Client& client);

}  // namespace kestrelfs::bench

#endif  // KESTRELFS_CLI_BENCH_LIBFS_TARGET_H_
