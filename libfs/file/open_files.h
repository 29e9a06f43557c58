#ifndef KESTRELFS_LIBFS_FILE_OPEN_FILES_H_
#define KESTRELFS_LIBFS_FILE_OPEN_FILES_H_

#include <atomic>
#include <cstdint>
#include <map>
#include <memory>
#include <vector>

#include "absl/functional/function_ref.h"
#include "common/base/mutex.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::libfs {

class OpenFile;

// The files that one client has open, by inode. Its Session owns it, and it owns none of the files.
// Thread-safe.
class OpenFiles {
 public:
  // Null if it is not open.
  std::shared_ptr<OpenFile> Find(uint64_t inode_id) const;
  // `make` runs under the table's lock, so it must not call the table.
  std::shared_ptr<OpenFile> FindOrAdd(uint64_t inode_id,
                                      absl::FunctionRef<std::shared_ptr<OpenFile>()> make);

  std::vector<std::shared_ptr<OpenFile>> All() const;

  // Call once the file's last owner has gone.
  void Prune(uint64_t inode_id);

  // The oldest generation whose data must be kept. Until this is called, all must be.
  void SetGeneration(uint64_t inode_id, uint64_t generation);

  // Lists each file with the generation that SetGeneration gave it.
  v1::HoldOp Holds() const;

  size_t size() const { return size_; }

  // How many have writes that are not committed.
  std::atomic<size_t>& dirty() { return dirty_; }

 private:
  struct Entry {
    std::weak_ptr<OpenFile> file;
    uint64_t generation = 0;
  };

  mutable Mutex mutex_;
  std::map<uint64_t, Entry> files_ ABSL_GUARDED_BY(mutex_);
  std::atomic<size_t> size_ = 0;
  std::atomic<size_t> dirty_ = 0;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_OPEN_FILES_H_
