#ifndef KESTRELFS_COMMON_BASE_PATH_H_
#define KESTRELFS_COMMON_BASE_PATH_H_

#include <cstdint>
#include <string>
#include <string_view>
#include <tuple>

#include "absl/status/status.h"

namespace kestrelfs {

inline constexpr uint64_t kRootId = 1;

// Where an inode lives. It borrows `name`. The default value is the root's key.
struct KeyView {
  uint64_t parent = 0;
  std::string_view name;

  auto operator<=>(const KeyView&) const = default;

  // The parent, big-endian, and then the name: a directory's children sort together, by name.
  std::string Encode() const;
  static KeyView Decode(std::string_view encoded);
};

// Where an inode lives once it has had a hard link. No directory leads there. It owns the name, so
// it must outlive its views.
class HomeKey {
 public:
  explicit HomeKey(uint64_t inode_id) : name_(std::to_string(inode_id)) {}
  KeyView view() const { return {0, name_}; }

 private:
  const std::string name_;
};

// Checks what Linux checks before it looks at any directory.
absl::Status CheckPath(std::string_view path);

// Checks that `name` could be one component of a path.
absl::Status CheckName(std::string_view name);

// The last component, ignoring trailing slashes. Empty for the root.
std::string_view LastName(std::string_view path);

// What precedes LastName(path), without trailing slashes. "/" if that is nothing.
std::string_view ParentPath(std::string_view path);

std::string JoinPath(std::string_view directory, std::string_view name);

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_PATH_H_
