#include "libfs/file/open_files.h"

namespace kestrelfs::libfs {

std::shared_ptr<OpenFile> OpenFiles::Find(uint64_t inode_id) const {
  const MutexLock lock(mutex_);
  const auto found = files_.find(inode_id);
  return found == files_.end() ? nullptr : found->second.file.lock();
}

std::shared_ptr<OpenFile> OpenFiles::FindOrAdd(
    uint64_t inode_id, absl::FunctionRef<std::shared_ptr<OpenFile>()> make) {
  const MutexLock lock(mutex_);
  Entry& entry = files_[inode_id];
  size_ = files_.size();
  std::shared_ptr<OpenFile> file = entry.file.lock();
  if (file == nullptr) entry = {file = make()};
  return file;
}

std::vector<std::shared_ptr<OpenFile>> OpenFiles::All() const {
  std::vector<std::shared_ptr<OpenFile>> all;
  const MutexLock lock(mutex_);
  all.reserve(files_.size());
  for (const auto& [inode_id, entry] : files_) {
    if (std::shared_ptr<OpenFile> file = entry.file.lock()) all.push_back(std::move(file));
  }
  return all;
}

void OpenFiles::Prune(uint64_t inode_id) {
  const MutexLock lock(mutex_);
  const auto found = files_.find(inode_id);
  if (found != files_.end() && found->second.file.expired()) files_.erase(found);
  size_ = files_.size();
}

void OpenFiles::SetGeneration(uint64_t inode_id, uint64_t generation) {
  const MutexLock lock(mutex_);
  files_.at(inode_id).generation = generation;
}

v1::HoldOp OpenFiles::Holds() const {
  v1::HoldOp hold;
  const MutexLock lock(mutex_);
  for (const auto& [inode_id, entry] : files_) {
    hold.add_inode_ids(inode_id);
    hold.add_generations(entry.generation);
  }
  return hold;
}

}  // namespace kestrelfs::libfs
