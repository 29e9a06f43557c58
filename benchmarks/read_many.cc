// Reads 112 KiB files in random order from a deep tree with ReadMany, beside a bare TCP loop that
// moves the same bytes in the same batches. docs/performance.md has the method and the figures.
#include <benchmark/benchmark.h>
#include <fcntl.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <filesystem>
#include <iostream>
#include <map>
#include <numeric>
#include <random>
#include <vector>

#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "benchmarks/tcp_loop.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "kestrelfs/client.h"
#include "tools/embedded/embedded_cluster.h"

namespace kestrelfs::benchmarks {

namespace {

constexpr size_t kFileBytes = 112 * kKiB;
constexpr size_t kFiles = 10'240;
constexpr size_t kFilesPerDirectory = 10;
constexpr int kDepth = 10;  // Levels of directories, with two branches at each.
constexpr size_t kBatch = 128;

template <typename Value>
Value OrDie(absl::StatusOr<Value> value) {
  Require(value.ok(), value.status().ToString());
  return *std::move(value);
}

void OrDie(const absl::Status& status) { Require(status.ok(), status.ToString()); }

// Each file starts and ends with its number, which every read checks.
std::string ContentOf(uint32_t file) {
  std::string content(kFileBytes, static_cast<char>(file));
  std::memcpy(content.data(), &file, sizeof file);
  std::memcpy(content.data() + kFileBytes - sizeof file, &file, sizeof file);
  return content;
}

void CheckContent(uint32_t file, std::string_view content) {
  const std::string_view mark(reinterpret_cast<const char*>(&file), sizeof file);
  Require(content.size() == kFileBytes && content.starts_with(mark) && content.ends_with(mark),
          "a read gave the wrong bytes");
}

std::string PathOfFile(size_t file) {
  std::string path;
  for (int level = kDepth - 1; level >= 0; --level)
    path += Cat("/branch-", file / kFilesPerDirectory >> level & 1);
  return Cat(path, "/image-", file, ".jpg");
}

// The same files twice: in a cluster, and packed into one local file. Main owns it, and the
// benchmarks' threads only read it.
struct DataSet {
  explicit DataSet(const std::string& folder)
      : cluster(OrDie(embedded::EmbeddedCluster::Start(
            resources, {.folder = folder + "/volume", .listen = "127.0.0.1:0"}))),
        client(OrDie(Client::Connect(cluster->address()))),
        packed(OrDie(LocalFile::Open(folder + "/packed", O_RDWR | O_CREAT))) {
    for (size_t file = 0; file < kFiles; ++file) paths.push_back(PathOfFile(file));
    for (size_t file = 0; file < kFiles; file += kFilesPerDirectory)
      OrDie(client->MakeDirs(ParentPath(paths[file])));
    for (size_t first = 0; first < kFiles; first += kBatch) {
      std::vector<std::string> contents(kBatch);
      std::vector<WriteItem> items;
      for (size_t i = 0; i < kBatch; ++i) {
        contents[i] = ContentOf(first + i);
        items.push_back({paths[first + i], contents[i]});
      }
      for (const absl::Status& status : client->WriteMany(items)) OrDie(status);
      OrDie(packed.Write(absl::StrJoin(contents, "")));
    }
    OrDie(packed.Sync());
  }

  rpc::ServerResources resources;
  const std::unique_ptr<embedded::EmbeddedCluster> cluster;
  const std::unique_ptr<Client> client;
  const LocalFile packed;
  std::vector<std::string> paths;
};

// Runs `read` on batches of a new shuffle for each epoch.
void RunEpochs(benchmark::State& state, absl::FunctionRef<void(std::span<const uint32_t>)> read) {
  std::vector<uint32_t> order(kFiles);
  std::iota(order.begin(), order.end(), 0);
  std::mt19937 random(state.thread_index());
  size_t next = 0;
  while (state.KeepRunning()) {
    if (next == 0) std::shuffle(order.begin(), order.end(), random);
    read(std::span(order).subspan(next, kBatch));
    next = (next + kBatch) % kFiles;
  }
  state.SetItemsProcessed(static_cast<int64_t>(state.iterations() * kBatch));
  state.SetBytesProcessed(static_cast<int64_t>(state.iterations() * kBatch * kFileBytes));
}

void ReadWithLibFs(benchmark::State& state, const DataSet* data) {
  std::vector<std::string> paths(kBatch);
  RunEpochs(state, [&](std::span<const uint32_t> files) {
    for (size_t i = 0; i < kBatch; ++i) paths[i] = data->paths[files[i]];
    const std::vector<absl::StatusOr<Buffer>> contents = data->client->ReadMany(paths);
    for (size_t i = 0; i < kBatch; ++i) {
      if (!contents[i].ok()) OrDie(contents[i].status());
      CheckContent(files[i], contents[i]->view());
    }
  });
}

void ReadWithTcpLoop(benchmark::State& state, const DataSet* data) {
  const TcpLoop loop(data->packed, kFileBytes);
  std::string buffer(kBatch * kFileBytes, '\0');
  RunEpochs(state, [&](std::span<const uint32_t> files) {
    loop.Read(files, buffer);
    for (size_t i = 0; i < kBatch; ++i)
      CheckContent(files[i], std::string_view(buffer).substr(i * kFileBytes, kFileBytes));
  });
}

// Adds the ratio of the two medians for each number of threads.
class RatioReporter : public benchmark::ConsoleReporter {
 public:
  RatioReporter() : ConsoleReporter(OO_Tabular) {}

  void ReportRuns(const std::vector<Run>& runs) override {
    ConsoleReporter::ReportRuns(runs);
    for (const Run& run : runs) {
      if (run.run_type == Run::RT_Iteration || run.aggregate_name == "median") {
        rates_[run.threads][run.run_name.function_name] = run.counters.at("items_per_second");
      }
    }
  }

  void Finalize() override {
    for (auto& [threads, rates] : rates_) {
      if (rates.size() < 2) continue;
      std::cout << absl::StrFormat(
          "threads %d: ReadMany %.0f files/s, TCP loop %.0f files/s, ratio %.0f%%\n", threads,
          rates["ReadMany"], rates["TcpLoop"], 100 * rates["ReadMany"] / rates["TcpLoop"]);
    }
  }

 private:
  std::map<int64_t, std::map<std::string, double>> rates_;
};

int Main(int argc, char** argv) {
  // The user's own flags come later, and so win.
  std::vector<std::string> defaults = {"--benchmark_repetitions=7", "--benchmark_min_time=1",
                                       "--benchmark_enable_random_interleaving=true",
                                       "--benchmark_display_aggregates_only=true"};
  std::vector<char*> arguments(argv, argv + argc);
  for (std::string& flag : defaults) arguments.insert(arguments.begin() + 1, flag.data());
  int count = static_cast<int>(arguments.size());
  benchmark::Initialize(&count, arguments.data());
  if (benchmark::ReportUnrecognizedArguments(count, arguments.data())) return 2;

  std::string folder = std::filesystem::temp_directory_path() / "kestrelfs-bench-XXXXXX";
  Require(mkdtemp(folder.data()) != nullptr, "cannot make a temporary folder");
  {
    const DataSet data(folder);
    benchmark::RegisterBenchmark("ReadMany", ReadWithLibFs, &data)
        ->UseRealTime()
        ->Threads(1)
        ->Threads(2);
    benchmark::RegisterBenchmark("TcpLoop", ReadWithTcpLoop, &data)
        ->UseRealTime()
        ->Threads(1)
        ->Threads(2);
    RatioReporter reporter;
    benchmark::RunSpecifiedBenchmarks(&reporter);
  }
  std::filesystem::remove_all(folder);
  return 0;
}

}  // namespace
}  // namespace kestrelfs::benchmarks

int main(int argc, char** argv) { return kestrelfs::benchmarks::Main(argc, argv); }
