// An epoch's order. Saved sampler states rely on it, so it must never change.
#include <pybind11/stl.h>
#include <xxhash.h>

#include <algorithm>
#include <array>
#include <bit>
#include <vector>

#include "python/native/convert.h"

namespace kestrelfs::python {

namespace {

// A permutation of [0, size) that takes no memory: a Feistel network over the next even power of
// two, applied again until the result is in range. Immutable.
class Permutation {
 public:
  Permutation(uint64_t size, uint64_t seed, uint64_t epoch)
      : size_(size), half_bits_(std::max<int>(3, (std::bit_width(size) + 1) / 2)) {
    for (uint64_t round = 0; round < keys_.size(); ++round)
      keys_[round] = Mix(round, Mix(epoch, seed));
  }

  uint64_t operator()(uint64_t position) const {
    const uint64_t mask = (uint64_t{1} << half_bits_) - 1;
    do {
      for (const uint64_t key : keys_) {
        const uint64_t low = position & mask;
        position = low << half_bits_ | (((position >> half_bits_) + Mix(low, key)) & mask);
      }
    } while (position >= size_);
    return position;
  }

 private:
  static uint64_t Mix(uint64_t value, uint64_t key) {
    const uint64_t bytes = htole64(value);
    return XXH3_64bits_withSeed(&bytes, sizeof bytes, key);
  }

  const uint64_t size_;
  const int half_bits_;
  std::array<uint64_t, 8> keys_;
};

// Positions past the end wrap around.
std::vector<uint64_t> Shuffled(uint64_t size, uint64_t seed, uint64_t epoch, uint64_t first,
                               uint64_t step, uint64_t count) {
  const Permutation permutation(size, seed, epoch);
  std::vector<uint64_t> indices(size == 0 ? 0 : count);
  for (uint64_t i = 0; i < indices.size(); ++i) indices[i] = permutation((first + i * step) % size);
  return indices;
}

}  // namespace

void BindShuffle(py::module_& module) { module.def("shuffled", Shuffled); }

}  // namespace kestrelfs::python
