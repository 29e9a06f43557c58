// The two applications of the Mantle paper, without their computing.
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/bench/workers.h"
#include "tools/bench/workloads.h"

namespace kestrelfs::bench {

namespace {

// Makes each of `directories`, and spreads its content over `pieces` files in it.
absl::Status WriteInPieces(Target& target, Target::Items directories, size_t pieces) {
  KFS_RETURN_IF_ERROR(target.Mkdir(directories));
  std::vector<Item> files;
  files.reserve(directories.size() * pieces);
  for (const Item& directory : directories) {
    const size_t size = directory.content.size();
    for (size_t i = 0; i < pieces; ++i) {
      const size_t begin = size * i / pieces;
      files.push_back({directory.index, Cat(directory.path, "/part-", i),
                       directory.content.substr(begin, size * (i + 1) / pieces - begin)});
    }
  }
  return target.Write(files);
}

}  // namespace

absl::StatusOr<Measurement> CommitTasks(Target& target, const FileSet& files, const Phase& phase) {
  constexpr size_t kParts = 2;
  const Instant start = Now();
  const Item output{.path = Cat(files.DirectoryPath(0), "-output")};
  KFS_RETURN_IF_ERROR(target.Mkdir({&output, 1}));
  auto run_task = [&](const Item& task) {
    KFS_RETURN_IF_ERROR(WriteInPieces(target, {&task, 1}, kParts));
    return target.Rename(task.path, Cat(output.path, "/task-", task.index));
  };
  KFS_ASSIGN_OR_RETURN(const Measurement tasks, ForEachItem(files, phase, run_task));
  KFS_ASSIGN_OR_RETURN(const auto committed, target.List(output.path));
  if (committed.size() != tasks.count) return Error(EIO, "the job's output is incomplete");
  return Measurement{tasks.count, SecondsSince(start)};
}

absl::StatusOr<Measurement> SplitRecordings(Target& target, const FileSet& files,
                                            const Phase& phase) {
  constexpr size_t kSegments = 16;
  const std::string suffix = Cat("-segments-", RandomId());
  return ForEachBatch(files, phase, [&](Target::Items recordings) {
    KFS_RETURN_IF_ERROR(target.Stat(recordings));
    KFS_RETURN_IF_ERROR(ReadChecked(target, recordings, phase));
    std::vector<Item> outputs(recordings.begin(), recordings.end());
    for (Item& output : outputs) output.path += suffix;
    return WriteInPieces(target, outputs, kSegments);
  });
}

}  // namespace kestrelfs::bench
