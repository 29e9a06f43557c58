#ifndef KESTRELFS_LIBFS_OPEN_FILES_H_
#define KESTRELFS_LIBFS_OPEN_FILES_H_

#include <atomic>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <vector>

#include "absl/status/statusor.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::libfs {

class OpenFile;

// The files that one client has open. Thread-safe.
class OpenFiles {
 public:
  // Records the file, or the generation that it has moved on to.
  void Put(const std::shared_ptr<OpenFile>& file, uint64_t inode_id, uint64_t generation);
  void Remove(const OpenFile* file, uint64_t inode_id);

  // There is one for each generation that is open.
  std::vector<std::shared_ptr<OpenFile>> Find(uint64_t inode_id) const;

  v1::HoldOp Holds() const;

  size_t size() const { return size_; }

  // How many have writes that are not committed.
  std::atomic<size_t>& dirty() { return dirty_; }

 private:
  struct Entry {
    std::weak_ptr<OpenFile> file;
    uint64_t generation;
  };

  mutable std::mutex mutex_;
  std::map<std::pair<uint64_t, const OpenFile*>, Entry> files_;
  std::atomic<size_t> size_ = 0;
  std::atomic<size_t> dirty_ = 0;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_OPEN_FILES_H_
