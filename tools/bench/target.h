#ifndef KESTRELFS_TOOLS_BENCH_TARGET_H_
#define KESTRELFS_TOOLS_BENCH_TARGET_H_

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"

namespace kestrelfs::bench {

struct Item {
  uint64_t index = 0;
  std::string path;
  std::string_view content;  // What the file holds, or is to hold.
};

// A file system under measurement. Thread-safe. One without batch calls takes the items in turn.
class Target {
 public:
  using Items = std::span<const Item>;
  using Inspect = absl::FunctionRef<absl::Status(const Item&, std::string_view found)>;

  // A large file, which one thread reads or writes from its start. It must not outlive its target.
  class Stream {
   public:
    virtual ~Stream() = default;
    virtual absl::Status Write(std::string_view data) = 0;
    virtual absl::StatusOr<size_t> Read(std::span<char> buffer) = 0;
    // Makes what was written durable.
    virtual absl::Status Close() = 0;
  };

  virtual ~Target() = default;

  // Creates the files, and makes their content durable.
  virtual absl::Status Write(Items items) = 0;
  virtual absl::Status Read(Items items, Inspect inspect) = 0;
  // Fails unless each has the size of its content.
  virtual absl::Status Stat(Items items) = 0;
  virtual absl::Status Unlink(Items items) = 0;
  virtual absl::Status Mkdir(Items items) = 0;

  virtual absl::Status Rename(const std::string& from, const std::string& to) = 0;
  virtual absl::Status Rmdir(const std::string& path) = 0;
  virtual absl::StatusOr<std::vector<std::string>> List(const std::string& path) = 0;
  virtual absl::StatusOr<std::unique_ptr<Stream>> Open(const std::string& path, bool write) = 0;
};

}  // namespace kestrelfs::bench

#endif  // KESTRELFS_TOOLS_BENCH_TARGET_H_
