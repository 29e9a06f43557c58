// The messages of a batch of opens, and the keys that they look up.
#include <benchmark/benchmark.h>
#include <sys/stat.h>

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

#include "benchmarks/loops/samples.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/rpc/messages.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::benchmarks {

namespace {

constexpr size_t kOpensPerMessage = 256;

std::vector<v1::Op> SampleOpens() {
  const std::vector<std::string> paths = SamplePaths(10);
  std::vector<v1::Op> ops(kOpensPerMessage);
  for (size_t i = 0; i < ops.size(); ++i) {
    ops[i].set_path(paths[i]);
    ops[i].mutable_credentials()->set_uid(1000);
    ops[i].mutable_credentials()->set_gid(1000);
    ops[i].mutable_open()->set_read(true);
    ops[i].mutable_open()->set_whole(true);
  }
  return ops;
}

// Each is of a file with one extent.
std::vector<v1::Result> SampleInodes() {
  constexpr int64_t kSomeTime = 1'700'000'000'000'000'000;
  std::vector<v1::Result> results(kOpensPerMessage);
  for (size_t i = 0; i < results.size(); ++i) {
    v1::Inode& inode = *results[i].mutable_inode();
    inode.set_id((uint64_t{1} << 48) + i);
    inode.set_mode(S_IFREG | 0644);
    inode.set_size(112 * kKiB);
    inode.set_atime_ns(kSomeTime);
    inode.set_mtime_ns(kSomeTime);
    inode.set_ctime_ns(kSomeTime);
    v1::Extent& extent = *inode.mutable_content()->add_extents();
    extent.set_length(inode.size());
    v1::Blob& blob = *extent.mutable_blob();
    blob.set_id_high(1);
    blob.set_id_low(i + 1);
    blob.set_size(inode.size());
    blob.add_stores(0);
  }
  return results;
}

// As a stream does it: one part at a time, with its tag merged in.
template <typename Part>
std::string JoinTagged(const std::vector<Part>& parts) {
  std::string message;
  std::string tail;
  for (size_t i = 0; i < parts.size(); ++i) {
    tail.clear();
    rpc::AppendVarintField(Part::kTagFieldNumber, i + 1, tail);
    rpc::AppendAsFirstField(parts[i], tail, message);
  }
  return message;
}

template <typename Part>
void TimeEncoding(benchmark::State& state, const std::vector<Part>& parts) {
  while (state.KeepRunning()) benchmark::DoNotOptimize(JoinTagged(parts));
  CountItems(state, parts.size());
}

template <typename Message, typename Part>
void TimeParsing(benchmark::State& state, const std::vector<Part>& parts) {
  const std::string bytes = JoinTagged(parts);
  while (state.KeepRunning())
    Require(rpc::ParseShared<Message>(bytes) != nullptr, "a message is malformed");
  CountItems(state, parts.size());
}

void EncodeRequest(benchmark::State& state) { TimeEncoding(state, SampleOpens()); }
BENCHMARK(EncodeRequest);

void ParseRequest(benchmark::State& state) { TimeParsing<v1::Request>(state, SampleOpens()); }
BENCHMARK(ParseRequest);

void EncodeReply(benchmark::State& state) { TimeEncoding(state, SampleInodes()); }
BENCHMARK(EncodeReply);

void ParseReply(benchmark::State& state) { TimeParsing<v1::Reply>(state, SampleInodes()); }
BENCHMARK(ParseReply);

void EncodeAndDecodeKey(benchmark::State& state) {
  const std::string name = SampleName(0);
  while (state.KeepRunning()) {
    for (uint64_t parent = 1; parent <= kSamples; ++parent) {
      const std::string encoded = KeyView{parent, name}.Encode();
      Require(KeyView::Decode(encoded).parent == parent, "a key has changed");
    }
  }
  CountItems(state, kSamples);
}
BENCHMARK(EncodeAndDecodeKey);

}  // namespace

}  // namespace kestrelfs::benchmarks
