#include <nlohmann/json.hpp>

#include "absl/strings/str_format.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/bench/libfs_target.h"
#include "tools/bench/workloads.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

namespace {

struct BenchStep {
  const char* name;
  bench::Workload workload;
  bool shuffle;
};

absl::Status MeasureMode(const Invocation& invocation, const std::string& root, bool batched,
                         Json& results) {
  const Arguments& arguments = invocation.arguments();
  const auto target = bench::MakeLibFsTarget(invocation.client());
  const bench::FileSet files({.root = root,
                              .files = arguments.files,
                              .file_bytes = arguments.file_kib * kKiB,
                              .directories = (arguments.files + 99) / 100});
  bench::Phase phase{.count = arguments.files,
                     .threads = batched ? arguments.batch_threads : arguments.threads,
                     .batch = batched ? arguments.batch : 1};
  KFS_RETURN_IF_ERROR(bench::Prepare(*target, files, phase).status());
  for (const BenchStep& step :
       {BenchStep{"write", bench::WriteFiles, false}, BenchStep{"stat", bench::StatFiles, true},
        BenchStep{"read", bench::ReadFiles, true},
        BenchStep{"unlink", bench::UnlinkFiles, false}}) {
    phase.shuffle = step.shuffle;
    KFS_ASSIGN_OR_RETURN(const bench::Measurement measured, step.workload(*target, files, phase));
    results[step.name][batched ? "batched" : "single"] = measured.rate();
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status Bench(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  const std::string scratch = JoinPath(arguments.paths.empty() ? "/" : arguments.paths.front(),
                                       Cat("kestrelfs-bench-", RandomId()));
  KFS_RETURN_IF_ERROR(invocation.client().Mkdir(scratch));
  Json results;
  absl::Status status = MeasureMode(invocation, scratch + "/batched", /*batched=*/true, results);
  if (status.ok())
    status = MeasureMode(invocation, scratch + "/single", /*batched=*/false, results);
  status.Update(invocation.client().RemoveTree(scratch));
  KFS_RETURN_IF_ERROR(status);

  if (arguments.json) {
    PrintJson({{"files", arguments.files},
               {"file_bytes", arguments.file_kib * kKiB},
               {"files_per_second", results}});
    return absl::OkStatus();
  }
  std::vector<std::vector<std::string>> rows = {{"FILES/S", "BATCHED", "ONE CALL EACH"}};
  for (const auto& result : results.items()) {
    auto rate = [&](const char* mode) {
      return absl::StrFormat("%.0f", result.value()[mode].get<double>());
    };
    rows.push_back({result.key(), rate("batched"), rate("single")});
  }
  PrintTable(rows);
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
