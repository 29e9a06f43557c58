// Asks the disk for the pages that a reader is about to need. The kernel's read-ahead is off, since
// a page's neighbours in the file have nothing to do with it. Without this, a reader would wait for
// one page after another.

#ifndef KESTRELFS_COMMON_KV_PREFETCHER_H_
#define KESTRELFS_COMMON_KV_PREFETCHER_H_

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "common/kv/lmdb_fwd.h"
#include "common/kv/tree_page.h"

namespace kestrelfs::kv {

// Whether a database's pages have lately been in memory. Looking costs as much as a lookup, so
// while they have, only a sample looks. Its database owns it. Thread-safe.
class Warmth {
 public:
  // The names are by table.
  explicit Warmth(std::vector<std::string> names) : names_(std::move(names)) {}

  // True for one call in `sample`, and for all of them after a page was missing.
  bool ShouldLook(uint32_t sample);
  void Note(bool missing);
  // Whether the database's map starts there. A damaged page may have suggested any address.
  bool IsMap(const char* address);

  const std::string& NameOf(size_t table) const { return names_[table]; }

 private:
  const std::vector<std::string> names_;
  std::atomic<int32_t> looks_left_ = 0;
  std::atomic<const char*> map_ = nullptr;
};

// For one table, within one transaction and on its thread.
class Prefetcher {
 public:
  Prefetcher(MDB_txn* txn, Warmth& warmth, size_t table);

  // Asks for the first page on the way to the key's value that is not in memory, and gives its
  // number, or 0. It waits for the page `asked` instead.
  uint64_t AskFor(std::string_view key, uint64_t asked = 0);
  // For a scan that has come to the leaf with `key`: asks for that leaf's large values, and for the
  // leaves after it from the `first` to the `last`, as far as they may have keys with `prefix`.
  // Returns how far that was.
  size_t AskAfter(std::string_view key, std::string_view prefix, size_t first, size_t last);

 private:
  // Nothing if the file has no such page.
  std::optional<TreePage> PageAt(uint64_t number) const;
  // Returns whether the first page was missing.
  bool Ask(TreePage::Run run) const;

  Warmth& warmth_;
  const char* map_ = nullptr;
  size_t page_bytes_ = 0;
  uint64_t pages_ = 0;  // 0 if it cannot follow this LMDB.
  uint64_t root_ = 0;
};

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_PREFETCHER_H_
