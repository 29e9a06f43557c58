#include "tools/cli/files/small_files.h"

#include "common/base/limits.h"

namespace kestrelfs::cli {

std::optional<SmallFile> SmallFiles::Take(size_t index) {
  if (paths_.size() == 1) return std::nullopt;  // Asking for its size would only cost a request.
  if (index == next_) ReadLoad();
  auto found = load_.extract(index);
  if (found.empty()) return std::nullopt;
  return std::move(found.mapped());
}

void SmallFiles::ReadLoad() {
  if (next_ == first_info_ + infos_.size()) {
    first_info_ = next_;
    infos_ = client_.StatMany(paths_.subspan(next_, std::min(kBatchWindow, paths_.size() - next_)));
  }
  std::vector<size_t> indices;
  std::vector<std::string> wanted;
  for (uint64_t bytes = 0; next_ < first_info_ + infos_.size() && bytes < kMaxLoadBytes; ++next_) {
    const absl::StatusOr<FileInfo>& info = infos_[next_ - first_info_];
    if (!info.ok() || !info->is_file() || info->size >= kMaxLoadBytes) continue;
    bytes += info->size;
    indices.push_back(next_);
    wanted.push_back(paths_[next_]);
  }
  std::vector<absl::StatusOr<Buffer>> contents = client_.ReadMany(wanted);
  for (size_t i = 0; i < indices.size(); ++i) {
    if (contents[i].ok())
      load_[indices[i]] = {*std::move(contents[i]), infos_[indices[i] - first_info_]->mode};
  }
}

}  // namespace kestrelfs::cli
