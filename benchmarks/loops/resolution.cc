// An MNode's walk of a path through the directories that it knows.
#include <benchmark/benchmark.h>
#include <sys/stat.h>

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/status.h"
#include "benchmarks/loops/samples.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/rules/access.h"
#include "common/rules/directory_cache.h"
#include "common/rules/walk.h"
#include "server/namespace/invalidations.h"
#include "server/namespace/prefix_cache.h"

namespace kestrelfs::benchmarks {

namespace {

// Not root, whom no permission stops.
constexpr Caller kWalker{.uid = 1000, .gid = 1000};

// Has every directory that is asked for, from the first time on. One benchmark's thread owns it.
class GrowingReplica final : public DirectorySource {
 public:
  absl::Status Find(KeyView key, Found& found) override {
    if (const std::optional<Node> known = cache_.Find(key)) {
      found.node = *known;
    } else {
      found.node = {.id = kRootId + cache_.size(), .mode = S_IFDIR | 0755};
      cache_.Insert(key, found.node);
    }
    return absl::OkStatus();
  }
  std::string_view KnownLink(KeyView /*key*/) override { return {}; }

 private:
  DirectoryCache cache_{kDefaultReplicaBytes};
};

void WalkFromRoot(benchmark::State& state) {
  const std::vector<std::string> paths = SamplePaths(state.range(0));
  GrowingReplica replica;
  while (state.KeepRunning()) {
    for (const std::string& path : paths) {
      Walked walked;
      Require(WalkPath(path, kWalker, Follow::kAlways, replica, walked).ok(), "a walk failed");
    }
  }
  CountItems(state, paths.size());
}
BENCHMARK(WalkFromRoot)->ArgName("depth")->Arg(4)->Arg(10)->Arg(20);

// The steps of OpContext::Walk, outside snapshots.
void WalkFromPrefix(benchmark::State& state) {
  const std::vector<std::string> paths = SamplePaths(state.range(0));
  GrowingReplica replica;
  server::PrefixCache prefixes;
  const server::Invalidations invalidations;
  auto walk = [&](std::string_view path, Walked& walked) {
    KFS_RETURN_IF_ERROR(CheckPath(path));
    const std::string_view prefix = server::PrefixCache::PrefixOf(path);
    std::optional<Walked::Step> start = prefixes.Find(prefix, kWalker, invalidations);
    if (!start) {
      KFS_RETURN_IF_ERROR(WalkPath(prefix, kWalker, Follow::kEnter, replica, walked));
      start = walked.chain.back();
      prefixes.Insert(prefix, walked.chain, invalidations);
    }
    return WalkOnFrom(*start, path.substr(prefix.size()), kWalker, Follow::kAlways, replica,
                      walked);
  };
  while (state.KeepRunning()) {
    for (const std::string& path : paths) {
      Walked walked;
      Require(walk(path, walked).ok(), "a walk failed");
    }
  }
  CountItems(state, paths.size());
}
BENCHMARK(WalkFromPrefix)->ArgName("depth")->Arg(4)->Arg(10)->Arg(20);

}  // namespace

}  // namespace kestrelfs::benchmarks
