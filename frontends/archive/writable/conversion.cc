#include "frontends/archive/writable/conversion.h"

#include <sys/stat.h>
#include <unistd.h>

#include <thread>

#include "common/base/limits.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/threads/parallel.h"
#include "frontends/archive/tables/states.h"

namespace kestrelfs::archive::live {

namespace {

absl::StatusOr<std::unique_ptr<Archive>> MakeEmpty(std::string_view url) {
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<s3::ObjectStore> store, s3::ObjectStore::Open(url));
  const absl::Status empty = store->List("", "", [&](const s3::ObjectInfo& object) {
    if (object.key.ends_with('/')) return absl::OkStatus();  // A console's idea of a folder.
    return Error(ENOTEMPTY, Cat(Quote(url), " is no archive, and holds other objects, such as ",
                                Quote(object.key), "; give an archive, or an empty place"));
  });
  if (!empty.ok()) {
    absl::StatusOr<std::unique_ptr<Archive>> made = Archive::Open(url);  // By another, just now.
    return made.ok() || ErrorNumber(empty) != ENOTEMPTY ? std::move(made) : empty;
  }
  v1::archive::Root root;
  root.set_writable(true);
  Entry& top = *root.mutable_top();
  top.set_mode(S_IFDIR | 0755);
  top.set_uid(geteuid());
  top.set_gid(getegid());
  top.set_mtime_ns(WallNanos());
  top.set_atime_ns(top.mtime_ns());
  top.set_ctime_ns(top.mtime_ns());
  return Archive::OpenOrMake(url, std::move(root));
}

absl::Status CheckNoMover(s3::ObjectStore& store, uint32_t number) {
  KFS_ASSIGN_OR_RETURN(const Shard shard, Shard::Load(store, number));
  if (shard.lease_ms() == 0) return absl::OkStatus();
  std::this_thread::sleep_for(std::chrono::milliseconds(shard.lease_ms()));
  KFS_ASSIGN_OR_RETURN(const Shard later, Shard::Load(store, number));
  if (later.last() == shard.last() || later.frozen()) return absl::OkStatus();
  return Error(EBUSY, Cat("'kestrelfs archive' is writing to ", Quote(store.UrlOf("")),
                          "; let it end first"));
}

// Ends the shard's journal, as a mover would take its lease.
absl::Status Freeze(s3::ObjectStore& store, uint32_t number) {
  for (;;) {
    KFS_ASSIGN_OR_RETURN(const Shard shard, Shard::Load(store, number));
    if (shard.frozen()) return absl::OkStatus();
    Transaction last;
    last.set_mover(RandomId());
    last.set_frozen(true);
    const std::string key = JournalKey(number, shard.last() + 1);
    const absl::Status stored = store.PutNew(key, Seal(key, last, kWritableFormat));
    if (ErrorNumber(stored) != EEXIST) KFS_RETURN_IF_ERROR(stored);
  }
}

// Each step is harmless to repeat, and the root comes last.
absl::Status Convert(Archive& archive) {
  s3::ObjectStore& store = archive.store();
  v1::archive::Root root = archive.root();
  KFS_RETURN_IF_ERROR(InParallel(root.shards(), root.shards(),
                                 [&](size_t shard) { return CheckNoMover(store, shard); }));
  KFS_ASSIGN_OR_RETURN(const Archive::Found top, archive.Find("/", /*follow_symlinks=*/false));
  KFS_RETURN_IF_ERROR(archive.DirectoriesFrom(top).status());
  KFS_RETURN_IF_ERROR(InParallel(root.shards(), kMaxWriterTransfers,
                                 [&](size_t shard) { return Freeze(store, shard); }));
  KFS_ASSIGN_OR_RETURN(const std::vector<Edit> tables, Origin(store, root).MakeLinkTables());
  States states(store, root);
  KFS_RETURN_IF_ERROR(InParallel(tables.size(), kMaxWriterTransfers, [&](size_t i) {
    State none{.directory = tables[i].directory()};
    absl::Status stored = states.Advance(none, /*leader=*/0, /*position=*/0, tables[i]);
    return ErrorNumber(stored) == EEXIST ? absl::OkStatus() : stored;
  }));
  root.set_writable(true);
  return store.Put(kRootKey, Seal(kRootKey, root, kWritableFormat));
}

}  // namespace

absl::StatusOr<std::unique_ptr<Archive>> OpenWritable(std::string_view url) {
  absl::StatusOr<std::unique_ptr<Archive>> archive = Archive::Open(url);
  // The keys may not reach above the URL, where Open goes on to look.
  if (ErrorNumber(archive.status()) == ENOENT || ErrorNumber(archive.status()) == EACCES)
    archive = MakeEmpty(url);
  if (!archive.ok() || (*archive)->root().writable()) return archive;
  // A mistyped path is no reason to change the archive.
  KFS_RETURN_IF_ERROR(
      Annotate((*archive)->Find((*archive)->inner_path() + '/', /*follow_symlinks=*/true).status(),
               Quote(url)));
  KFS_RETURN_IF_ERROR(Convert(**archive));
  return Archive::Open(url);
}

}  // namespace kestrelfs::archive::live
