// Runs one phase of a workload on one target, as a fresh client, and prints the result as JSON.
//
//   driver work=read target=kestrelfs:HOST:PORT root=/set files=1000 bytes=4096 ...
//
// A target is kestrelfs:ADDRESS, posix:FOLDER, unsynced:FOLDER, ceph:CONFIGURATION, s3://BUCKET
// or tcp:FOLDER.
#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <iostream>
#include <map>
#include <numeric>
#include <random>
#include <string>
#include <thread>
#include <vector>

#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "benchmarks/targets.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/bench/libfs_target.h"
#include "tools/bench/workers.h"
#include "tools/bench/workloads.h"

namespace kestrelfs::benchmarks {

namespace {

// The NAME=VALUE words of the command line. One that is missing reads as empty, and a malformed
// number stops the process.
class Settings {
 public:
  Settings(int argc, char** argv) {
    for (const char* word : std::span(argv, argc).subspan(1))
      values_.insert(absl::StrSplit(word, absl::MaxSplits('=', 1)));
  }

  const std::string& Text(const std::string& name) { return values_[name]; }

  uint64_t Number(const std::string& name, uint64_t fallback) {
    Require(Text(name).empty() || absl::SimpleAtoi(Text(name), &fallback),
            Cat(name, " must be a number"));
    return fallback;
  }

 private:
  std::map<std::string, std::string> values_;
};

// Not getrusage, whose figure starts from that of the process that forked this one.
uint64_t PeakMemoryBytes() {
  std::ifstream status("/proc/self/status");
  for (std::string word; status >> word && word != "VmHWM:";) {
  }
  uint64_t kib = 0;
  status >> kib;
  return kib * 1024;
}

absl::StatusOr<bench::Measurement> WalkTree(const Client& client, const std::string& root) {
  const Instant start = Now();
  uint64_t count = 0;
  KFS_RETURN_IF_ERROR(client.Walk(root, [&](const std::string&, std::span<const DirEntry> entries) {
    count += entries.size();
    return absl::OkStatus();
  }));
  return bench::Measurement{count, std::chrono::duration<double>(Now() - start).count()};
}

// The names of the settings that place it start with `prefix`.
bench::FileSet FilesOf(Settings& settings, const std::string& prefix) {
  using Layout = bench::FileSet::Layout;
  const std::string& layout = settings.Text("layout");
  bench::FileSet::Options options{.root = settings.Text(prefix + "root"),
                                  .files = settings.Number("files", 1),
                                  .file_bytes = settings.Number("bytes", 0),
                                  .directories = settings.Number(prefix + "directories", 1)};
  if (layout == "private") options.layout = Layout::kPrivate;
  if (layout == "flat") options.layout = Layout::kFlat;
  return bench::FileSet(std::move(options));
}

// Reads the files in one random order, in rounds, so that the caller can look at the servers
// between two rounds of one client. Each line of the input is a round's count of files, and is
// answered with its seconds. A phase's own shuffle comes back to each directory at even intervals,
// which no training job does, and which would mislead about a cache of directories.
absl::StatusOr<bench::Measurement> TraverseInRounds(bench::Target& target,
                                                    const bench::FileSet& files,
                                                    const bench::Phase& phase) {
  std::vector<uint64_t> order(files.options().files);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), std::mt19937_64(std::random_device()()));
  bench::Measurement total;
  for (bench::Phase round = phase; std::cin >> round.count;) {
    if (round.count > order.size() - total.count) return Error(EINVAL, "too few files are left");
    round.first = total.count;
    auto read = [&](const bench::Item& turn) {
      bench::Item item;
      files.Describe(order[turn.index], item);
      return bench::ReadChecked(target, {&item, 1}, phase);
    };
    KFS_ASSIGN_OR_RETURN(const bench::Measurement done, bench::ForEachItem(files, round, read));
    total.count += done.count;
    total.seconds += done.seconds;
    std::cout << done.seconds << '\n' << std::flush;
  }
  return total;
}

absl::StatusOr<bench::Measurement> RunWork(Settings& settings, bench::Target& target,
                                           const Client* client, const bench::FileSet& files,
                                           const bench::Phase& phase) {
  const std::map<std::string, bench::Workload> workloads = {
      {"prepare", bench::Prepare},        {"write", bench::WriteFiles},
      {"read", bench::ReadFiles},         {"stat", bench::StatFiles},
      {"unlink", bench::UnlinkFiles},     {"rename", bench::RenameFiles},
      {"mkdir", bench::MakeDirectories},  {"rmdir", bench::RemoveDirectories},
      {"label", bench::LabelFiles},       {"write-stream", bench::WriteStream},
      {"read-stream", bench::ReadStream}, {"commit", bench::CommitTasks},
      {"split", bench::SplitRecordings}};
  const std::string& work = settings.Text("work");
  if (work == "walk" && client != nullptr) return WalkTree(*client, files.options().root);
  if (work == "traverse") return TraverseInRounds(target, files, phase);
  if (work == "move") return bench::MoveFiles(target, files, phase, FilesOf(settings, "to_"));
  if (!workloads.contains(work)) return Error(EINVAL, Cat("unknown work ", Quote(work)));
  return workloads.at(work)(target, files, phase);
}

// It goes in directory order, unlike the second. A real epoch outlasts the second for which a mount
// trusts names and attributes, and so does the pause, in which a client may finish its caching.
absl::Status FirstEpoch(bench::Target& target, const bench::FileSet& files, bench::Phase phase) {
  phase.shuffle = false;
  phase.limit = bench::Phase().limit;
  KFS_RETURN_IF_ERROR(bench::ReadFiles(target, files, phase).status());
  std::this_thread::sleep_for(std::chrono::seconds(1));
  sync();
  std::this_thread::sleep_for(std::chrono::milliseconds(500));
  return absl::OkStatus();
}

absl::StatusOr<std::string> Measure(Settings& settings, bench::Target& target,
                                    const Client* client) {
  const bench::FileSet files = FilesOf(settings, "");
  const bench::Phase phase{
      .first = settings.Number("first", 0),
      .count = settings.Number("count", files.options().files),
      .limit = std::chrono::milliseconds(settings.Number("limit_ms", 3'600'000)),
      .threads = settings.Number("threads", 1),
      .batch = settings.Number("batch", 1),
      .shuffle = settings.Number("shuffle", 0) != 0,
      .check_every_byte = settings.Number("every_byte", 0) != 0,
      .time_calls = settings.Number("latency", 0) != 0};
  if (settings.Number("prepare", 0) != 0)
    KFS_RETURN_IF_ERROR(bench::Prepare(target, files, phase).status());
  if (settings.Number("second_epoch", 0) != 0)
    KFS_RETURN_IF_ERROR(FirstEpoch(target, files, phase));
  if (settings.Text("work") == "train") {
    KFS_ASSIGN_OR_RETURN(const double busy,
                         bench::Train(target, files, phase, settings.Number("accelerators", 1)));
    return Cat(R"({"busy": )", busy, "}");
  }
  KFS_ASSIGN_OR_RETURN(const bench::Measurement measured,
                       RunWork(settings, target, client, files, phase));
  return Cat(R"({"count": )", measured.count, R"(, "seconds": )", measured.seconds,
             R"(, "median": )", measured.median_seconds, R"(, "p99": )", measured.p99_seconds,
             R"(, "peak_memory": )", PeakMemoryBytes(), "}");
}

absl::StatusOr<std::string> Drive(Settings settings) {
  const std::pair<std::string, std::string> spec =
      absl::StrSplit(settings.Text("target"), absl::MaxSplits(':', 1));
  const auto& [kind, place] = spec;
  std::unique_ptr<Client> client;
  std::unique_ptr<bench::Target> target;
  if (kind == "kestrelfs") {
    // As a libcephfs mount does, it keeps the user and the umask that it starts with.
    const ClientOptions options{.credentials = Credentials{geteuid(), getegid()}, .umask = 022};
    KFS_ASSIGN_OR_RETURN(client, Client::Connect(place, options));
    target = bench::MakeLibFsTarget(*client);
  } else if (kind == "posix" || kind == "unsynced") {
    target = MakePosixTarget(place, /*syncs=*/kind == "posix");
  } else if (kind == "ceph") {
    KFS_ASSIGN_OR_RETURN(target, MakeCephTarget(place));
  } else if (kind == "s3") {
    KFS_ASSIGN_OR_RETURN(target, MakeS3Target(settings.Text("target")));
  } else if (kind == "tcp") {
    KFS_ASSIGN_OR_RETURN(target,
                         MakeTcpTarget(place + settings.Text("root"), settings.Number("bytes", 0),
                                       settings.Text("certificates")));
  } else {
    return Error(EINVAL, Cat("unknown target ", Quote(kind)));
  }
  return Measure(settings, *target, client.get());
}

}  // namespace

}  // namespace kestrelfs::benchmarks

int main(int argc, char** argv) {
  const absl::StatusOr<std::string> result = kestrelfs::benchmarks::Drive({argc, argv});
  (result.ok() ? std::cout << *result : std::cerr << result.status().message()) << '\n';
  return result.ok() ? 0 : 1;
}
