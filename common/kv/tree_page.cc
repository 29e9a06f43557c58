#include "common/kv/tree_page.h"

#include <algorithm>
#include <cstring>

namespace kestrelfs::kv {

namespace {

// A page starts with its number, and has these fields. The offsets of its nodes follow.
constexpr size_t kPageFlagsAt = 10;
constexpr size_t kOffsetsEndAt = 12;
constexpr size_t kPageHeaderBytes = 16;
constexpr uint16_t kBranchPage = 1;

// A node starts with 32 bits: its value's size, or the low part of its child's number. The flags
// are the high part of that. The key and the value follow.
constexpr size_t kNodeFlagsAt = 4;
constexpr size_t kKeySizeAt = 6;
constexpr size_t kNodeHeaderBytes = 8;
constexpr uint16_t kValueOverflows = 1;

}  // namespace

template <typename Integer>
Integer TreePage::Load(size_t offset) const {
  Integer value = 0;
  if (offset + sizeof value <= bytes_.size()) std::memcpy(&value, &bytes_[offset], sizeof value);
  return value;
}

uint64_t TreePage::number() const { return Load<uint64_t>(0); }

bool TreePage::is_branch() const { return (Load<uint16_t>(kPageFlagsAt) & kBranchPage) != 0; }

size_t TreePage::size() const {
  const size_t end = std::min<size_t>(Load<uint16_t>(kOffsetsEndAt), bytes_.size());
  return (std::max(end, kPageHeaderBytes) - kPageHeaderBytes) / sizeof(uint16_t);
}

size_t TreePage::NodeAt(size_t index) const {
  return Load<uint16_t>(kPageHeaderBytes + index * sizeof(uint16_t));
}

std::string_view TreePage::KeyAt(size_t index) const {
  const size_t node = NodeAt(index);
  return bytes_.substr(std::min(node + kNodeHeaderBytes, bytes_.size()),
                       Load<uint16_t>(node + kKeySizeAt));
}

size_t TreePage::Find(std::string_view key) const {
  size_t low = 0;
  for (size_t high = size(); high - low > 1;) {
    const size_t middle = (low + high) / 2;
    (KeyAt(middle) <= key ? low : high) = middle;
  }
  return low;
}

uint64_t TreePage::ChildAt(size_t index) const {
  const size_t node = NodeAt(index);
  return uint64_t{Load<uint16_t>(node + kNodeFlagsAt)} << 32 | Load<uint32_t>(node);
}

TreePage::Run TreePage::OverflowAt(size_t index) const {
  const size_t node = NodeAt(index);
  if (bytes_.empty() || (Load<uint16_t>(node + kNodeFlagsAt) & kValueOverflows) == 0) return {};
  return {Load<uint64_t>(node + kNodeHeaderBytes + KeyAt(index).size()),
          (kPageHeaderBytes + Load<uint32_t>(node) - 1) / bytes_.size() + 1};
}

}  // namespace kestrelfs::kv
