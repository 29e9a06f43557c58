#include "common/kv/free_pages.h"

#include <fcntl.h>
#include <lmdb.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstring>
#include <vector>

#include "absl/cleanup/cleanup.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/kv/transaction.h"

namespace kestrelfs::kv {

namespace {

// LMDB's own table. A key is a transaction, and its value a count and the pages that it has freed,
// in falling order. All are of type size_t.
constexpr MDB_dbi kFreeList = 0;
constexpr size_t kRootPages = 2;
// A commit waits for one call to the file system at most, so none may be long.
constexpr size_t kMaxHoleBytes = 64 * kMiB;

size_t WordAt(const MDB_val& words, size_t index) {
  size_t word = 0;
  std::memcpy(&word, static_cast<const char*>(words.mv_data) + index * sizeof word, sizeof word);
  return word;
}

// The oldest transaction that any process reads, or SIZE_MAX. LMDB tells that only as text.
size_t OldestRead(MDB_env* env) {
  size_t oldest = SIZE_MAX;
  auto note = [](const char* line, void* lowest) {
    size_t& so_far = *static_cast<size_t*>(lowest);
    // NOLINTNEXTLINE(cert-err34-c): a line without the number is the heading, or an idle slot.
    if (size_t id = 0; std::sscanf(line, "%*d %*x %zu", &id) == 1) so_far = std::min(so_far, id);
    return 0;
  };
  return mdb_reader_list(env, note, &oldest) < 0 ? SIZE_MAX : oldest;
}

// Marks the pages that LMDB would hand out. `free` has an element for each page that it knows.
absl::Status MarkFreePages(MDB_env* env, std::vector<bool>& free) {
  MDB_txn* txn = nullptr;
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_txn_begin(env, nullptr, MDB_RDONLY, &txn)));
  const absl::Cleanup end_txn = [&] { mdb_txn_abort(txn); };
  const size_t oldest = OldestRead(env);
  if (oldest > mdb_txn_id(txn)) return Error(ENOTSUP, "LMDB does not list its readers");
  MDB_cursor* cursor = nullptr;
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_cursor_open(txn, kFreeList, &cursor)));
  const absl::Cleanup end_cursor = [&] { mdb_cursor_close(cursor); };
  auto damaged = [] { return Error(EIO, "the database's list of free pages is damaged"); };
  for (MDB_val key, pages;;) {
    const int code = mdb_cursor_get(cursor, &key, &pages, MDB_NEXT);
    if (code == MDB_NOTFOUND) return absl::OkStatus();
    KFS_RETURN_IF_ERROR(LmdbStatus(code));
    const size_t words = pages.mv_size / sizeof(size_t);
    if (key.mv_size != sizeof(size_t) || words == 0 || WordAt(pages, 0) >= words) return damaged();
    if (WordAt(key, 0) >= oldest) return absl::OkStatus();
    for (size_t i = 1, above = free.size(); i <= WordAt(pages, 0); ++i) {
      const size_t page = WordAt(pages, i);
      if (page < kRootPages || page >= above || free[page]) return damaged();
      free[page] = true;
      above = page;
    }
  }
}

}  // namespace

absl::Status PunchFreePages(MDB_env* env, Duration budget, uint64_t& next) {
  MDB_envinfo info;
  MDB_stat layout;
  int fd = -1;
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_info(env, &info)));
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_stat(env, &layout)));
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_get_fd(env, &fd)));
  struct stat file;
  if (fstat(fd, &file) != 0) return SystemError("cannot measure the database");
  const uint64_t page_bytes = layout.ms_psize;
  std::vector<bool> free(info.me_last_pgno + 1);
  KFS_RETURN_IF_ERROR(MarkFreePages(env, free));
  // A commit that has failed may have written past the last page.
  free.resize(std::max<uint64_t>(free.size(), file.st_size / page_bytes), true);

  const Instant deadline = Now() + budget;
  do {
    while (next < free.size() && !free[next]) ++next;
    // LMDB sets the descriptor's offset before each write that uses it.
    const off_t data = lseek(fd, static_cast<off_t>(next * page_bytes), SEEK_DATA);
    if (next >= free.size() || (data < 0 && errno == ENXIO)) {
      next = 0;
      break;
    }
    if (data > 0) next = std::max(next, data / page_bytes);
    const uint64_t first = next;
    while (next < free.size() && free[next] && (next - first) * page_bytes < kMaxHoleBytes) ++next;
    if (next > first && fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                  static_cast<off_t>(first * page_bytes),
                                  static_cast<off_t>((next - first) * page_bytes)) != 0) {
      return SystemError("cannot make holes in the database's file");
    }
  } while (Now() < deadline);
  return absl::OkStatus();
}

}  // namespace kestrelfs::kv
