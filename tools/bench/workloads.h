// Each workload is one timed phase on a target.
#ifndef KESTRELFS_TOOLS_BENCH_WORKLOADS_H_
#define KESTRELFS_TOOLS_BENCH_WORKLOADS_H_

#include <cstdint>

#include "absl/status/statusor.h"
#include "common/base/time.h"
#include "tools/bench/file_set.h"
#include "tools/bench/target.h"

namespace kestrelfs::bench {

struct Phase {
  // The files to work on. Workers take them in turn, so a phase that ends early has done the first.
  uint64_t first = 0;
  uint64_t count = 0;
  // It ends early after this long, once each worker has finished what it had begun.
  Duration limit = std::chrono::hours(1);

  size_t threads = 1;
  size_t batch = 1;
  bool shuffle = false;
  bool check_every_byte = false;
  bool time_calls = false;
};

struct Measurement {
  uint64_t count = 0;
  double seconds = 0;
  // Of one call, which may be a batch. Only with `time_calls`.
  double median_seconds = 0;
  double p99_seconds = 0;

  double rate() const { return static_cast<double>(count) / seconds; }
};

using Workload = absl::StatusOr<Measurement> (*)(Target&, const FileSet&, const Phase&);

// Makes the set's directories.
absl::StatusOr<Measurement> Prepare(Target& target, const FileSet& files, const Phase& phase);

absl::StatusOr<Measurement> WriteFiles(Target& target, const FileSet& files, const Phase& phase);
absl::StatusOr<Measurement> ReadFiles(Target& target, const FileSet& files, const Phase& phase);
absl::StatusOr<Measurement> StatFiles(Target& target, const FileSet& files, const Phase& phase);
absl::StatusOr<Measurement> UnlinkFiles(Target& target, const FileSet& files, const Phase& phase);
// Within their directories.
absl::StatusOr<Measurement> RenameFiles(Target& target, const FileSet& files, const Phase& phase);
// To the paths that the same numbers have in another set.
absl::StatusOr<Measurement> MoveFiles(Target& target, const FileSet& files, const Phase& phase,
                                      const FileSet& destinations);

// These put directories where the set would have its files.
absl::StatusOr<Measurement> MakeDirectories(Target& target, const FileSet& files,
                                            const Phase& phase);
absl::StatusOr<Measurement> RemoveDirectories(Target& target, const FileSet& files,
                                              const Phase& phase);

// Lists each directory of a tree, reads its files, and writes a label of 1 KiB for each into a new
// directory beside the tree.
absl::StatusOr<Measurement> LabelFiles(Target& target, const FileSet& files, const Phase& phase);

// A job with a task for each item. A task makes a directory there, writes the content as two files
// in it, and renames it into the job's one output directory. The job then lists that.
absl::StatusOr<Measurement> CommitTasks(Target& target, const FileSet& files, const Phase& phase);

// Stats and reads each file, and writes it as 16 segments into a new directory beside it.
absl::StatusOr<Measurement> SplitRecordings(Target& target, const FileSet& files,
                                            const Phase& phase);

// One file, whose successive pieces are the contents of the set's files. They count pieces.
absl::StatusOr<Measurement> WriteStream(Target& target, const FileSet& files, const Phase& phase);
absl::StatusOr<Measurement> ReadStream(Target& target, const FileSet& files, const Phase& phase);

// Feeds simulated accelerators for the phase's time limit, and returns the share of it that the
// least busy one spent computing. Each takes 400 files for a step of 224 ms, as an H100 does in
// MLPerf Storage's ResNet-50, and two steps' worth may be read ahead.
absl::StatusOr<double> Train(Target& target, const FileSet& files, const Phase& phase,
                             size_t accelerators);

}  // namespace kestrelfs::bench

#endif  // KESTRELFS_TOOLS_BENCH_WORKLOADS_H_
