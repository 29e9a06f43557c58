// Classes over kestrelfs/c.h, all in this header. It needs C++17, and no Abseil. Every call throws
// Error if it fails. A batch call throws its first, unless it is given a vector for each item's
// errno.
#ifndef KESTRELFS_C_WRAPPER_H_
#define KESTRELFS_C_WRAPPER_H_

#include <fcntl.h>

#include <cerrno>
#include <cstdint>
#include <cstdio>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "kestrelfs/c.h"

namespace kestrelfs::c {

// Its text names the path and the cause.
class Error : public std::runtime_error {
 public:
  Error(int number, const char* text) : std::runtime_error(text), number_(number) {}

  // The errno.
  int number() const { return number_; }

 private:
  int number_;
};

namespace internal {

inline void Check(int error) {
  if (error != 0) throw Error(error, kestrelfs_last_error());
}

// Runs a batch call, which takes the place for its items' errors.
template <typename Call>
void RunBatch(size_t count, std::vector<int>* errors, Call call) {
  if (errors == nullptr) return Check(call(nullptr));
  errors->resize(count);
  call(errors->data());
}

// A NUL would silently cut the path short.
inline const char* Text(const std::string& path) {
  if (path.find('\0') != std::string::npos) throw Error(EINVAL, "a path cannot hold a NUL");
  return path.c_str();
}

inline std::vector<const char*> Texts(const std::vector<std::string>& paths) {
  std::vector<const char*> texts;
  texts.reserve(paths.size());
  for (const std::string& path : paths) texts.push_back(Text(path));
  return texts;
}

}  // namespace internal

using Info = kestrelfs_info;

struct Entry {
  std::string name;
  Info info;
};

// The bytes of a batch of files. It may outlive its client.
class Buffers {
 public:
  explicit Buffers(size_t count = 0) : buffers_(count) {}
  Buffers(Buffers&& other) noexcept { buffers_.swap(other.buffers_); }
  Buffers& operator=(Buffers&& other) noexcept {
    buffers_.swap(other.buffers_);
    return *this;
  }
  ~Buffers() { kestrelfs_free_buffers(buffers_.data(), buffers_.size()); }

  size_t size() const { return buffers_.size(); }
  std::string_view operator[](size_t index) const {
    return {buffers_[index].data, buffers_[index].size};
  }

 private:
  friend class Client;

  std::vector<kestrelfs_buffer> buffers_;
};

// An open file. It may outlive its client. Thread-safe, except for Close.
class File {
 public:
  // These fill the buffer unless the file ends first, and return the count read.
  size_t Read(void* buffer, size_t size) {
    internal::Check(kestrelfs_read(file_.get(), buffer, size, &size));
    return size;
  }
  size_t Pread(void* buffer, size_t size, uint64_t offset) {
    internal::Check(kestrelfs_pread(file_.get(), buffer, size, offset, &size));
    return size;
  }

  void Write(std::string_view data) {
    internal::Check(kestrelfs_write(file_.get(), data.data(), data.size()));
  }
  void Pwrite(std::string_view data, uint64_t offset) {
    internal::Check(kestrelfs_pwrite(file_.get(), data.data(), data.size(), offset));
  }

  uint64_t Seek(int64_t offset, int whence = SEEK_SET) {
    uint64_t position = 0;
    internal::Check(kestrelfs_seek(file_.get(), offset, whence, &position));
    return position;
  }

  void Sync() { internal::Check(kestrelfs_sync(file_.get())); }
  // The destructor closes it too, but cannot say whether its writes were stored.
  void Close() { internal::Check(kestrelfs_close(file_.release())); }

 private:
  friend class Client;

  explicit File(kestrelfs_file* file) : file_(file, kestrelfs_close) {}

  std::unique_ptr<kestrelfs_file, int (*)(kestrelfs_file*)> file_;
};

// A connection to a cluster. Thread-safe, and usable in a forked child.
class Client {
 public:
  // An empty address stands for $KESTRELFS_ADDR, or else 127.0.0.1:7410.
  explicit Client(const std::string& address = "",
                  const kestrelfs_options& options = KESTRELFS_OPTIONS_INIT) {
    kestrelfs_client* client = nullptr;
    internal::Check(kestrelfs_connect(internal::Text(address), &options, &client));
    client_.reset(client);
  }

  // For the calls that only kestrelfs/c.h has.
  kestrelfs_client* get() const { return client_.get(); }

  std::string ReadFile(const std::string& path) const { return std::string(ReadMany({path})[0]); }
  Buffers ReadMany(const std::vector<std::string>& paths,
                   std::vector<int>* errors = nullptr) const {
    Buffers contents(paths.size());
    internal::RunBatch(paths.size(), errors, [&](int* numbers) {
      return kestrelfs_read_many(get(), internal::Texts(paths).data(), paths.size(),
                                 contents.buffers_.data(), numbers);
    });
    return contents;
  }

  void WriteFile(const std::string& path, std::string_view data) const {
    WriteMany({{path, data}});
  }
  // Pairs of a path and its bytes.
  void WriteMany(const std::vector<std::pair<std::string, std::string_view>>& files,
                 std::vector<int>* errors = nullptr) const {
    std::vector<kestrelfs_write_item> items;
    items.reserve(files.size());
    for (const auto& [path, data] : files)
      items.push_back({internal::Text(path), data.data(), data.size()});
    internal::RunBatch(items.size(), errors, [&](int* numbers) {
      return kestrelfs_write_many(get(), items.data(), items.size(), numbers);
    });
  }

  File Open(const std::string& path, int flags = O_RDONLY, uint32_t mode = 0666) const {
    kestrelfs_file* file = nullptr;
    internal::Check(kestrelfs_open(get(), internal::Text(path), flags, mode, &file));
    return File(file);
  }

  Info Stat(const std::string& path) const { return StatMany({path}).front(); }
  Info Lstat(const std::string& path) const {
    Info info{};
    internal::Check(kestrelfs_lstat(get(), internal::Text(path), &info));
    return info;
  }
  std::vector<Info> StatMany(const std::vector<std::string>& paths,
                             std::vector<int>* errors = nullptr) const {
    std::vector<Info> infos(paths.size());
    internal::RunBatch(paths.size(), errors, [&](int* numbers) {
      return kestrelfs_stat_many(get(), internal::Texts(paths).data(), paths.size(), infos.data(),
                                 numbers);
    });
    return infos;
  }

  // Sorted by name.
  std::vector<Entry> List(const std::string& path) const {
    std::vector<Entry> entries;
    auto add = [](void* context, const char* name, const Info* info) {
      try {
        static_cast<std::vector<Entry>*>(context)->push_back({name, *info});
        return 0;
      } catch (const std::bad_alloc&) {  // It must not pass through the library.
        return 1;
      }
    };
    const int error = kestrelfs_list(get(), internal::Text(path), add, &entries);
    if (error == ECANCELED) throw std::bad_alloc();
    internal::Check(error);
    return entries;
  }

  void Mkdir(const std::string& path, uint32_t mode = 0777) const {
    internal::Check(kestrelfs_mkdir(get(), internal::Text(path), mode));
  }
  void MakeDirs(const std::string& path, uint32_t mode = 0777) const {
    internal::Check(kestrelfs_make_dirs(get(), internal::Text(path), mode));
  }
  void Rmdir(const std::string& path) const {
    internal::Check(kestrelfs_rmdir(get(), internal::Text(path)));
  }
  void Rename(const std::string& from, const std::string& to) const {
    internal::Check(kestrelfs_rename(get(), internal::Text(from), internal::Text(to)));
  }
  void Unlink(const std::string& path) const { UnlinkMany({path}); }
  void UnlinkMany(const std::vector<std::string>& paths, std::vector<int>* errors = nullptr) const {
    internal::RunBatch(paths.size(), errors, [&](int* numbers) {
      return kestrelfs_unlink_many(get(), internal::Texts(paths).data(), paths.size(), numbers);
    });
  }

 private:
  std::unique_ptr<kestrelfs_client, void (*)(kestrelfs_client*)> client_{nullptr,
                                                                         kestrelfs_disconnect};
};

}  // namespace kestrelfs::c

#endif  // KESTRELFS_C_WRAPPER_H_
