#include <dirent.h>
#include <unistd.h>

#include <cstdio>

#include "benchmarks/descriptor_target.h"
#include "benchmarks/targets.h"

namespace kestrelfs::benchmarks {

namespace {

// The calls of a DescriptorTarget, as system calls below a local folder.
struct PosixCalls {
  static int64_t Result(int64_t result) { return result < 0 ? -errno : result; }

  int Open(const std::string& path, int flags) const {
    return Result(open((folder + path).c_str(), flags, 0644));
  }
  static int64_t Read(int fd, std::span<char> buffer) {
    return Result(read(fd, buffer.data(), buffer.size()));
  }
  static int64_t Write(int fd, std::string_view data) {
    return Result(write(fd, data.data(), data.size()));
  }
  int64_t Sync(int fd) const { return syncs ? Result(fsync(fd)) : 0; }
  static int64_t Close(int fd) { return Result(close(fd)); }

  int64_t Size(const std::string& path) const {
    struct stat info;
    return stat((folder + path).c_str(), &info) < 0 ? -errno : info.st_size;
  }

  int64_t Unlink(const std::string& path) const { return Result(unlink((folder + path).c_str())); }
  int64_t Mkdir(const std::string& path) const {
    return Result(mkdir((folder + path).c_str(), 0755));
  }
  int64_t Rmdir(const std::string& path) const { return Result(rmdir((folder + path).c_str())); }
  int64_t Rename(const std::string& from, const std::string& to) const {
    return Result(std::rename((folder + from).c_str(), (folder + to).c_str()));
  }

  int64_t List(const std::string& path, std::vector<std::string>& names) const {
    DIR* directory = opendir((folder + path).c_str());
    if (directory == nullptr) return -errno;
    while (const dirent* entry = readdir(directory)) names.emplace_back(entry->d_name);
    return Result(closedir(directory));
  }

  std::string folder;
  bool syncs;
};

}  // namespace

std::unique_ptr<bench::Target> MakePosixTarget(std::string folder, bool syncs) {
  return std::make_unique<DescriptorTarget<PosixCalls>>(PosixCalls{std::move(folder), syncs});
}

}  // namespace kestrelfs::benchmarks
