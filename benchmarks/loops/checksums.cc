// CRC-32C over bytes that are in the processor's cache. An item is one record or one blob.
#include <benchmark/benchmark.h>

#include <cstddef>
#include <cstdint>
#include <string>

#include "benchmarks/loops/samples.h"
#include "common/base/blob_format.h"
#include "common/base/checksum.h"
#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs::benchmarks {

namespace {

void Checksum(benchmark::State& state) {
  const std::string bytes(state.range(0), 'x');
  while (state.KeepRunning()) benchmark::DoNotOptimize(Crc32c(bytes));
  CountItems(state, 1);
  state.SetBytesProcessed(state.items_processed() * state.range(0));
}
BENCHMARK(Checksum)->ArgName("bytes")->Arg(96)->Arg(4 * kKiB)->Arg(kBlockBytes);

void VerifyBlob(benchmark::State& state) {
  const BlobId id{1, 2};
  const std::string content(state.range(0), 'x');
  std::string stored;
  for (size_t block = 0; block < BlockCount(content.size()); ++block) {
    const std::string data = content.substr(block * kBlockBytes, kBlockBytes);
    const uint32_t crc = BlockCrc(id, block, {data});
    stored.append(reinterpret_cast<const char*>(&crc), sizeof crc).append(data);
  }
  while (state.KeepRunning()) Require(VerifyStoredBlocks(id, 0, stored), "a block is damaged");
  CountItems(state, 1);
  state.SetBytesProcessed(state.items_processed() * state.range(0));
}
BENCHMARK(VerifyBlob)->ArgName("bytes")->Arg(112 * kKiB);

}  // namespace

}  // namespace kestrelfs::benchmarks
