#ifndef KESTRELFS_COMMON_KV_BALLAST_H_
#define KESTRELFS_COMMON_KV_BALLAST_H_

#include <string>

#include "common/base/disk_room.h"

namespace kestrelfs::kv {

// A file that keeps some of a disk for a database, in case another program fills the rest. The
// database owns it, and calls it under its write lock.
class Ballast {
 public:
  explicit Ballast(const std::string& folder) : path_(folder + "/ballast") {}

  // Makes the file, if it is not there and the disk has room to spare.
  void Keep(const DiskRoom& room);

  // Removes the file, or else that of a database beside this one. Returns whether there was one.
  bool Drop();

 private:
  const std::string path_;
  bool kept_ = false;
};

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_BALLAST_H_
