#include "libfs/open_files.h"

namespace kestrelfs::libfs {

void OpenFiles::Put(const std::shared_ptr<OpenFile>& file, uint64_t inode_id, uint64_t generation) {
  const std::lock_guard lock(mutex_);
  files_[{inode_id, file.get()}] = {file, generation};
  size_ = files_.size();
}

void OpenFiles::Remove(const OpenFile* file, uint64_t inode_id) {
  const std::lock_guard lock(mutex_);
  files_.erase({inode_id, file});
  size_ = files_.size();
}

std::vector<std::shared_ptr<OpenFile>> OpenFiles::Find(uint64_t inode_id) const {
  std::vector<std::shared_ptr<OpenFile>> found;
  const std::lock_guard lock(mutex_);
  for (auto it = files_.lower_bound({inode_id, nullptr});
       it != files_.end() && it->first.first == inode_id; ++it) {
    if (std::shared_ptr<OpenFile> file = it->second.file.lock()) found.push_back(std::move(file));
  }
  return found;
}

v1::HoldOp OpenFiles::Holds() const {
  v1::HoldOp hold;
  const std::lock_guard lock(mutex_);
  for (const auto& [key, entry] : files_) {
    hold.add_inode_ids(key.first);
    hold.add_generations(entry.generation);
  }
  return hold;
}

}  // namespace kestrelfs::libfs
