// Files on the machine's own disks.
#ifndef KESTRELFS_COMMON_BASE_LOCAL_FILE_H_
#define KESTRELFS_COMMON_BASE_LOCAL_FILE_H_

#include <sys/types.h>

#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "absl/status/statusor.h"

namespace kestrelfs {

// Owns a descriptor. Calls block, and their errors name the file. Any threads may use it at once,
// but Read and Write share the file's position.
class LocalFile {
 public:
  static absl::StatusOr<LocalFile> Open(const std::string& path, int flags, mode_t mode = 0600);

  // A descriptor of its own for the open file `fd`. Errors call it `name`.
  static absl::StatusOr<LocalFile> Duplicate(int fd, std::string name);

  LocalFile(LocalFile&& other) noexcept
      : fd_(std::exchange(other.fd_, -1)), path_(std::move(other.path_)) {}
  LocalFile& operator=(LocalFile&&) = delete;
  ~LocalFile();

  int fd() const { return fd_; }

  // Each fills the buffer, unless the file ends first, and returns the count read.
  absl::StatusOr<size_t> Read(std::span<char> buffer) const;
  absl::StatusOr<size_t> ReadAt(std::span<char> buffer, uint64_t offset) const;

  // Whether reading this byte would wait for the disk.
  bool IsCold(uint64_t offset) const;
  // Starts to bring these bytes into memory.
  void Prefetch(uint64_t offset, size_t bytes) const;

  absl::Status Write(std::string_view bytes) const;
  absl::Status WriteAt(std::string_view bytes, uint64_t offset) const;
  absl::Status Sync() const;

 private:
  LocalFile(int fd, std::string path) : fd_(fd), path_(std::move(path)) {}

  template <typename Call>
  absl::StatusOr<size_t> Transfer(size_t size, std::string_view verb, Call call) const;

  int fd_;
  std::string path_;
};

// EFBIG past `max_bytes`.
absl::StatusOr<std::string> ReadSmallFile(const std::string& path, size_t max_bytes);

// All at once, and durably.
absl::Status ReplaceFile(const std::string& path, std::string_view bytes, mode_t mode);

// "." for a bare name.
std::string FolderOf(const std::string& path);

// Makes the names in a folder durable.
absl::Status SyncFolder(const std::string& path);

// Creates a folder and its missing parents, durably. Only the owner may enter the last one.
absl::Status CreateFolder(const std::string& path);

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_LOCAL_FILE_H_
