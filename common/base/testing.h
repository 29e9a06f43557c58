// Helpers for tests.
#ifndef KESTRELFS_COMMON_BASE_TESTING_H_
#define KESTRELFS_COMMON_BASE_TESTING_H_

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <malloc.h>
#include <rapidcheck.h>

#include <cstdlib>
#include <filesystem>
#include <random>
#include <string>
#include <thread>

#include "absl/functional/function_ref.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"

// A sanitizer has this, and an allocator of its own.
// NOLINTNEXTLINE(bugprone-reserved-identifier,readability-identifier-naming)
extern "C" [[gnu::weak]] size_t __sanitizer_get_current_allocated_bytes();

namespace kestrelfs::testing {

// What the process has from its allocator just now.
inline size_t AllocatedBytes() {
  if (__sanitizer_get_current_allocated_bytes != nullptr)
    return __sanitizer_get_current_allocated_bytes();
#if __GLIBC_PREREQ(2, 33)
  const auto usage = mallinfo2();
#else
  const auto usage = mallinfo();
#endif
  return static_cast<size_t>(usage.uordblks) + usage.hblkhd;
}

// A new folder, which is removed with all in it at the end of its scope.
class TemporaryFolder {
 public:
  TemporaryFolder() { Require(mkdtemp(path_.data()) != nullptr, "mkdtemp failed"); }
  TemporaryFolder(const TemporaryFolder&) = delete;
  TemporaryFolder& operator=(const TemporaryFolder&) = delete;
  ~TemporaryFolder() { std::filesystem::remove_all(path_); }

  std::string operator/(std::string_view name) const { return Cat(path_, "/", name); }

 private:
  std::string path_ = ::testing::TempDir() + "/kestrelfs-XXXXXX";
};

// For a step that the rest of a test cannot do without.
inline void Must(const absl::Status& status) { Require(status.ok(), status.ToString()); }

template <typename Value>
Value Must(absl::StatusOr<Value> value) {
  Must(value.status());
  return *std::move(value);
}

// Polls for up to a minute, and returns whether the condition came to hold.
inline bool Eventually(absl::FunctionRef<bool()> condition) {
  for (const Instant deadline = Now() + std::chrono::seconds(60); !condition();) {
    if (Now() > deadline) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  }
  return true;
}

inline std::string RandomBytes(size_t size, uint32_t seed) {
  std::minstd_rand random(seed + 1);
  std::string bytes(size, '\0');
  for (char& byte : bytes) byte = static_cast<char>(random() >> 8);
  return bytes;
}

}  // namespace kestrelfs::testing

#endif  // KESTRELFS_COMMON_BASE_TESTING_H_
