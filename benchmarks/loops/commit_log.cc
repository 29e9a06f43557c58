// A commit's record in the log. An item is one changed key.
#include "common/kv/commit_log.h"

#include <benchmark/benchmark.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstdint>
#include <filesystem>
#include <string>
#include <utility>

#include "absl/status/statusor.h"
#include "benchmarks/loops/samples.h"
#include "common/base/local_file.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/kv/changes.h"

namespace kestrelfs::benchmarks {

namespace {

constexpr uint64_t kFirstEpoch = 1;

// Takes over the descriptor.
LocalFile LogFileOf(int fd) {
  absl::StatusOr<LocalFile> file = LocalFile::Duplicate(fd, "the log");
  Require(file.ok(), file.status().ToString());
  close(fd);
  return *std::move(file);
}

// With values of an inode's size.
kv::Changes SampleChanges(int64_t count) {
  kv::Changes changes(1);
  for (int64_t i = 0; i < count; ++i)
    changes[0][KeyView{kRootId, SampleName(i)}.Encode()] = std::string(96, 'v');
  return changes;
}

// Returns false if the log is full.
bool AppendOrDie(kv::CommitLog& log, const kv::Changes& changes) {
  const absl::StatusOr<bool> appended = log.Append(changes);
  Require(appended.ok(), "cannot write the log");
  return *appended;
}

void TimeAppending(benchmark::State& state, int fd) {
  const kv::Changes changes = SampleChanges(state.range(0));
  kv::CommitLog log(LogFileOf(fd));
  log.Restart(kFirstEpoch);
  // A server's log has long since grown to its size.
  for (const kv::Changes large = SampleChanges(kSamples); AppendOrDie(log, large);) {
  }
  while (state.KeepRunning()) {
    if (AppendOrDie(log, changes)) continue;
    log.Restart(kFirstEpoch);
    Require(AppendOrDie(log, changes), "an empty log has no room");
  }
  CountItems(state, kv::CountChanges(changes));
}

// All but the wait for a disk.
void AppendInMemory(benchmark::State& state) { TimeAppending(state, memfd_create("log", 0)); }
BENCHMARK(AppendInMemory)->ArgName("changes")->Arg(1)->Arg(256);

void AppendOnDisk(benchmark::State& state) {
  TimeAppending(state,
                open(std::filesystem::temp_directory_path().c_str(), O_TMPFILE | O_RDWR, 0600));
}
BENCHMARK(AppendOnDisk)->ArgName("changes")->Arg(1)->Arg(256)->UseRealTime();

}  // namespace

}  // namespace kestrelfs::benchmarks
