#ifndef KESTRELFS_TESTS_FUZZ_TARGETS_H_
#define KESTRELFS_TESTS_FUZZ_TARGETS_H_

#include <sys/mman.h>
#include <unistd.h>

#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::fuzz {

// Feeds any bytes to a parser, and stops the process if that breaks one of its promises.
struct Target {
  void (*run)(std::string_view input);
  std::vector<std::string> (*seeds)();
};

inline std::map<std::string, Target>& Targets() {
  static auto* const targets = new std::map<std::string, Target>;
  return *targets;
}

// Adds a target to Targets() before main starts, as a constant at namespace scope.
struct Registration {
  Registration(const char* name, Target target) { Targets().emplace(name, target); }
};

template <typename Value>
Value OrDie(absl::StatusOr<Value> value) {
  Require(value.ok(), value.status().ToString());
  return *std::move(value);
}

// A file in memory, for a parser that takes a path. The path works while this object lives.
class MemoryFile {
 public:
  explicit MemoryFile(std::string_view bytes) : fd_(memfd_create("fuzz", MFD_CLOEXEC)) {
    Require(OrDie(LocalFile::Duplicate(fd_, "memory")).Write(bytes).ok(), "out of memory");
  }
  MemoryFile(const MemoryFile&) = delete;
  MemoryFile& operator=(const MemoryFile&) = delete;
  ~MemoryFile() { close(fd_); }

  std::string path() const { return Cat("/proc/self/fd/", fd_); }
  std::string contents() const { return OrDie(ReadSmallFile(path(), 1 << 20)); }

 private:
  const int fd_;
};

}  // namespace kestrelfs::fuzz

#endif  // KESTRELFS_TESTS_FUZZ_TARGETS_H_
