#ifndef KESTRELFS_TOOLS_BENCH_FILE_SET_H_
#define KESTRELFS_TOOLS_BENCH_FILE_SET_H_

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/status.h"
#include "tools/bench/target.h"

namespace kestrelfs::bench {

// Numbered files, whose paths and contents follow from their numbers. It is immutable, so a phase's
// threads share it.
class FileSet {
 public:
  enum class Layout {
    kTree,     // Eight levels of directories, with the files in the last.
    kPrivate,  // File N is in directory N modulo `directories`.
    kFlat,     // All files are in the root.
  };

  struct Options {
    std::string root;
    Layout layout = Layout::kTree;
    uint64_t files = 0;
    uint64_t file_bytes = 0;
    uint64_t directories = 1;  // That hold files.
  };

  explicit FileSet(Options options);

  const Options& options() const { return options_; }

  // Reuses the memory of `item`, whose content then lasts as long as the set.
  void Describe(uint64_t index, Item& item) const;

  std::string DirectoryPath(uint64_t directory) const;
  // In a tree, directory D holds the files from D times this on.
  uint64_t files_per_directory() const { return per_directory_; }

  // The root and all directories below it, by level.
  std::vector<std::vector<std::string>> DirectoryLevels() const;

  // Compares the length, and all bytes or else 16 in each 4 KiB.
  static absl::Status Check(const Item& item, std::string_view found, bool every_byte);

 private:
  void AppendDirectory(uint64_t directory, int levels, std::string& path) const;

  const Options options_;
  const uint64_t per_directory_;
  uint64_t fan_out_ = 1;
  // Those of the first directories. Making one costs a twentieth of a stat.
  std::vector<std::string> directory_paths_;
  std::string random_bytes_;  // Each file's content is a different stretch of these.
};

}  // namespace kestrelfs::bench

#endif  // KESTRELFS_TOOLS_BENCH_FILE_SET_H_
