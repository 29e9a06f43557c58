#ifndef KESTRELFS_BENCHMARKS_DESCRIPTOR_TARGET_H_
#define KESTRELFS_BENCHMARKS_DESCRIPTOR_TARGET_H_

#include <fcntl.h>
#include <sys/stat.h>

#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/bench/target.h"

namespace kestrelfs::benchmarks {

// A target over calls in the manner of POSIX, each of which returns a negative errno on failure.
// Many threads make those calls at once.
template <typename Calls>
class DescriptorTarget final : public bench::Target {
 public:
  explicit DescriptorTarget(Calls calls) : calls_(std::move(calls)) {}

  absl::Status Write(Items items) override {
    for (const bench::Item& item : items) {
      OpenedFile file(calls_, item.path, /*write=*/true);
      KFS_RETURN_IF_ERROR(file.Write(item.content));
      KFS_RETURN_IF_ERROR(file.Close());
    }
    return absl::OkStatus();
  }

  absl::Status Read(Items items, Inspect inspect) override {
    thread_local std::string buffer;
    for (const bench::Item& item : items) {
      buffer.resize(item.content.size());
      OpenedFile file(calls_, item.path, /*write=*/false);
      KFS_ASSIGN_OR_RETURN(const size_t count, file.Read(buffer));
      KFS_RETURN_IF_ERROR(file.Close());
      KFS_RETURN_IF_ERROR(inspect(item, {buffer.data(), count}));
    }
    return absl::OkStatus();
  }

  absl::Status Stat(Items items) override {
    return ForEach(items, [&](const bench::Item& item) {
      const int64_t size = calls_.Size(item.path);
      return size < 0 || static_cast<size_t>(size) == item.content.size() ? size : -EIO;
    });
  }

  absl::Status Unlink(Items items) override {
    return ForEach(items, [&](const bench::Item& item) { return calls_.Unlink(item.path); });
  }

  absl::Status Mkdir(Items items) override {
    return ForEach(items, [&](const bench::Item& item) { return calls_.Mkdir(item.path); });
  }

  absl::Status Rename(const std::string& from, const std::string& to) override {
    return Check(calls_.Rename(from, to), from);
  }
  absl::Status Rmdir(const std::string& path) override { return Check(calls_.Rmdir(path), path); }

  absl::StatusOr<std::vector<std::string>> List(const std::string& path) override {
    std::vector<std::string> names;
    KFS_RETURN_IF_ERROR(Check(calls_.List(path, names), path));
    std::erase_if(names, [](const std::string& name) { return name == "." || name == ".."; });
    return names;
  }

  absl::StatusOr<std::unique_ptr<Stream>> Open(const std::string& path, bool write) override {
    return std::make_unique<OpenedFile>(calls_, path, write);
  }

 private:
  // Owns a descriptor, and borrows its target's calls. A failure to open shows at the first use.
  class OpenedFile final : public Stream {
   public:
    OpenedFile(const Calls& calls, const std::string& path, bool write)
        : calls_(calls),
          path_(path),
          fd_(calls.Open(path, write ? O_WRONLY | O_CREAT | O_EXCL : O_RDONLY)) {}
    ~OpenedFile() override {
      if (fd_ >= 0) calls_.Close(fd_);
    }

    absl::Status Write(std::string_view data) override {
      KFS_RETURN_IF_ERROR(Check(fd_, path_));
      while (!data.empty()) {
        const int64_t count = calls_.Write(fd_, data);
        KFS_RETURN_IF_ERROR(Check(count, path_));
        data.remove_prefix(count);
        written_ = true;
      }
      return absl::OkStatus();
    }

    absl::StatusOr<size_t> Read(std::span<char> buffer) override {
      KFS_RETURN_IF_ERROR(Check(fd_, path_));
      size_t done = 0;
      for (int64_t count = 1; count > 0 && done < buffer.size(); done += count) {
        count = calls_.Read(fd_, buffer.subspan(done));
        KFS_RETURN_IF_ERROR(Check(count, path_));
      }
      return done;
    }

    // An empty file is not synced, as in mdtest. That favours the peers.
    absl::Status Close() override {
      if (written_) KFS_RETURN_IF_ERROR(Check(calls_.Sync(fd_), path_));
      return Check(calls_.Close(std::exchange(fd_, -EBADF)), path_);
    }

   private:
    const Calls& calls_;
    const std::string path_;
    int fd_;
    bool written_ = false;
  };

  static absl::Status Check(int64_t result, const std::string& path) {
    return result >= 0 ? absl::OkStatus() : Annotate(Error(static_cast<int>(-result)), Quote(path));
  }

  template <typename Call>
  static absl::Status ForEach(Items items, Call call) {
    for (const bench::Item& item : items) KFS_RETURN_IF_ERROR(Check(call(item), item.path));
    return absl::OkStatus();
  }

  const Calls calls_;
};

}  // namespace kestrelfs::benchmarks

#endif  // KESTRELFS_BENCHMARKS_DESCRIPTOR_TARGET_H_
