#include "tools/bench/file_set.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <random>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::bench {

namespace {

constexpr int kTreeLevels = 8;
constexpr size_t kContentOffsets = 65'521;  // A prime.
constexpr uint64_t kKeptDirectories = 1024;

}  // namespace

FileSet::FileSet(Options options)
    : options_(std::move(options)),
      per_directory_((options_.files + options_.directories - 1) / options_.directories) {
  while (std::pow(fan_out_, kTreeLevels) < static_cast<double>(options_.directories)) ++fan_out_;
  std::minstd_rand random(1);
  random_bytes_.resize(options_.file_bytes + kContentOffsets);
  for (char& byte : random_bytes_) byte = static_cast<char>(random() >> 8);
  if (options_.layout != Layout::kTree) return;
  for (uint64_t i = 0; i < std::min(options_.directories, kKeptDirectories); ++i)
    directory_paths_.push_back(DirectoryPath(i));
}

// The first `levels` digits of the directory's number name it and its ancestors. Each name holds
// all the digits so far, because real trees seldom repeat a name at every level.
void FileSet::AppendDirectory(uint64_t directory, int levels, std::string& path) const {
  uint64_t span = 1;
  for (int level = 1; level < kTreeLevels; ++level) span *= fan_out_;
  for (int level = 0; level < levels; ++level, span /= fan_out_) {
    path += '/';
    path += static_cast<char>('a' + level);
    path += FromAbsl(absl::AlphaNum(directory / span).Piece());
  }
}

std::string FileSet::DirectoryPath(uint64_t directory) const {
  if (options_.layout == Layout::kPrivate) return Cat(options_.root, "/task-", directory);
  std::string path = options_.root;
  if (options_.layout == Layout::kTree) AppendDirectory(directory, kTreeLevels, path);
  return path;
}

void FileSet::Describe(uint64_t index, Item& item) const {
  item.index = index;
  item.content =
      std::string_view(random_bytes_).substr(index * 97 % kContentOffsets, options_.file_bytes);
  item.path = options_.root;
  if (options_.layout == Layout::kPrivate) {
    absl::StrAppend(&item.path, "/task-", index % options_.directories);
  } else if (options_.layout == Layout::kTree) {
    const uint64_t directory = index / per_directory_;
    if (directory < directory_paths_.size()) {
      item.path = directory_paths_[directory];
    } else {
      AppendDirectory(directory, kTreeLevels, item.path);
    }
  }
  absl::StrAppend(&item.path, "/item-", index);
}

std::vector<std::vector<std::string>> FileSet::DirectoryLevels() const {
  const bool tree = options_.layout == Layout::kTree;
  std::vector<std::vector<std::string>> levels = {{options_.root}};
  if (options_.layout == Layout::kFlat) return levels;
  for (int depth = tree ? 1 : kTreeLevels; depth <= kTreeLevels; ++depth) {
    std::vector<std::string>& level = levels.emplace_back();
    for (uint64_t directory = 0; directory < options_.directories; ++directory) {
      std::string path = tree ? options_.root : DirectoryPath(directory);
      if (tree) AppendDirectory(directory, depth, path);
      if (level.empty() || level.back() != path) level.push_back(std::move(path));
    }
  }
  return levels;
}

absl::Status FileSet::Check(const Item& item, std::string_view found, bool every_byte) {
  constexpr size_t kSample = 16;
  bool same = found.size() == item.content.size() && (!every_byte || found == item.content);
  for (size_t at = 0; same && at < found.size(); at += 4 * kKiB) {
    same = found.substr(at, kSample) == item.content.substr(at, kSample);
  }
  return same ? absl::OkStatus() : Error(EIO, Cat(Quote(item.path), " has the wrong bytes"));
}

}  // namespace kestrelfs::bench
