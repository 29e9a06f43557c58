#include "common/kv/prefetcher.h"

#include <lmdb.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <cstring>
#include <utility>

namespace kestrelfs::kv {

namespace {

constexpr int32_t kLooksAfterMiss = 256;
constexpr size_t kMostPagesOfValue = 256;
constexpr int kDeepestTree = 32;

// LMDB's own table, in which a table's name has a record that ends with its root.
constexpr MDB_dbi kTableList = 1;
constexpr size_t kTableRecordBytes = 48;

bool KnowsLayout() {
  int major = 0;
  int minor = 0;
  int patch = 0;
  mdb_version(&major, &minor, &patch);
  // From 0.9.90 on, they are previews of the next layout.
  return major == 0 && minor == 9 && patch < 90 && std::endian::native == std::endian::little;
}

}  // namespace

bool Warmth::ShouldLook(uint32_t sample) {
  if (looks_left_.load(std::memory_order_relaxed) > 0) return true;
  // Not a count, which could fall in step with the lookups of each operation.
  thread_local uint32_t state = 0;
  state = state * 1664525 + 1013904223;
  return state < UINT32_MAX / sample;
}

void Warmth::Note(bool missing) {
  const int32_t left = looks_left_.load(std::memory_order_relaxed);
  if (missing || left > 0)
    looks_left_.store(missing ? kLooksAfterMiss : left - 1, std::memory_order_relaxed);
}

bool Warmth::IsMap(const char* address) {
  if (address == map_.load(std::memory_order_relaxed)) return true;
  // The first page has LMDB's magic after its header, and every transaction has just read it.
  constexpr std::string_view kMagic = "\xde\xc0\xef\xbe";
  unsigned char present = 0;
  if (mincore(const_cast<char*>(address), 1, &present) != 0 || (present & 1) == 0 ||
      std::string_view(address + 16, kMagic.size()) != kMagic)
    return false;
  map_.store(address, std::memory_order_relaxed);
  return true;
}

Prefetcher::Prefetcher(MDB_txn* txn, Warmth& warmth, size_t table) : warmth_(warmth) {
  const std::string& name = warmth.NameOf(table);
  MDB_val key{name.size(), const_cast<char*>(name.data())};
  MDB_val record;
  MDB_envinfo info;
  MDB_stat stat;
  if (!KnowsLayout() || mdb_get(txn, kTableList, &key, &record) != MDB_SUCCESS ||
      record.mv_size != kTableRecordBytes || mdb_env_info(mdb_txn_env(txn), &info) != MDB_SUCCESS ||
      mdb_env_stat(mdb_txn_env(txn), &stat) != MDB_SUCCESS ||
      std::cmp_not_equal(stat.ms_psize, getpagesize()))
    return;
  const char* const bytes = static_cast<const char*>(record.mv_data);
  std::memcpy(&root_, bytes + kTableRecordBytes - sizeof root_, sizeof root_);
  page_bytes_ = stat.ms_psize;
  // LMDB does not tell where its map is, but each page knows its own place in it.
  const char* const page = bytes - reinterpret_cast<uintptr_t>(bytes) % page_bytes_;
  const uint64_t number = TreePage({page, page_bytes_}).number();
  if (number > info.me_last_pgno) return;
  map_ = page - number * page_bytes_;
  if (warmth.IsMap(map_)) pages_ = info.me_last_pgno + 1;
}

std::optional<TreePage> Prefetcher::PageAt(uint64_t number) const {
  if (number >= pages_) return std::nullopt;
  return TreePage({map_ + number * page_bytes_, page_bytes_});
}

bool Prefetcher::Ask(TreePage::Run run) const {
  if (run.count == 0 || run.first >= pages_) return false;
  void* const start = const_cast<char*>(map_ + run.first * page_bytes_);
  unsigned char present = 1;
  if (mincore(start, page_bytes_, &present) != 0 || (present & 1) != 0) return false;
  const size_t count = std::min<uint64_t>({run.count, pages_ - run.first, kMostPagesOfValue});
  madvise(start, count * page_bytes_, MADV_WILLNEED);
  return true;
}

uint64_t Prefetcher::AskFor(std::string_view key, uint64_t asked) {
  uint64_t missing = 0;
  uint64_t number = root_;
  for (int depth = 0; depth < kDeepestTree && PageAt(number); ++depth) {
    if (number != asked && Ask({number, 1})) {
      missing = number;
      break;
    }
    const TreePage page = *PageAt(number);
    const size_t index = page.Find(key);
    if (!page.is_branch()) {
      const TreePage::Run value = page.OverflowAt(index);
      if (page.KeyAt(index) == key && value.first != asked && Ask(value)) missing = value.first;
      break;
    }
    number = page.ChildAt(index);
  }
  warmth_.Note(missing != 0);
  return missing;
}

size_t Prefetcher::AskAfter(std::string_view key, std::string_view prefix, size_t first,
                            size_t last) {
  std::optional<TreePage> parent;
  size_t index = 0;
  std::optional<TreePage> page = PageAt(root_);
  for (int depth = 0; depth < kDeepestTree && page && page->is_branch(); ++depth) {
    parent = page;
    index = parent->Find(key);
    page = PageAt(parent->ChildAt(index));
  }
  bool missing = false;
  for (size_t i = 0; page && !page->is_branch() && i < page->size(); ++i) {
    if (page->KeyAt(i) >= key && page->KeyAt(i).starts_with(prefix))
      missing |= Ask(page->OverflowAt(i));
  }
  size_t next = first;
  for (; parent && next <= last && index + next < parent->size() &&
         parent->KeyAt(index + next).starts_with(prefix);
       ++next)
    missing |= Ask({parent->ChildAt(index + next), 1});
  warmth_.Note(missing);
  return next - 1;
}

}  // namespace kestrelfs::kv
