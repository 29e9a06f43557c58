#include "frontends/archive/archive.h"

#include <sys/stat.h>

#include <deque>

#include "common/base/codec.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/path.h"
#include "common/base/random.h"
#include "common/base/strings.h"
#include "common/rules/walk.h"
#include "common/threads/parallel.h"
#include "frontends/archive/tables/view.h"

namespace kestrelfs::archive {

namespace {

constexpr uint32_t kNewShards = 16;
constexpr uint32_t kMostShards = 256;

absl::StatusOr<v1::archive::Root> ReadRoot(s3::ObjectStore& store) {
  v1::archive::Root root;
  KFS_RETURN_IF_ERROR(ReadSealed(store, kRootKey, root));
  if (root.shards() == 0 || root.shards() > kMostShards)
    return Error(EBADMSG, Cat(Quote(store.UrlOf(kRootKey)), " is malformed"));
  return root;
}

absl::Status Unfinished(const s3::ObjectStore& store, const std::string& path) {
  return Error(EIO, Cat("the archive ", Quote(store.UrlOf("")), " lacks the directory ",
                        Quote(path), "; run 'kestrelfs archive' to its end"));
}

// Looks through the first keys only, since the prefix may hold any number of other objects.
std::string FindInnerArchive(s3::ObjectStore& store) {
  const std::string suffix = Cat("/", kRootKey);
  std::string url;
  size_t seen = 0;
  auto look = [&](const s3::ObjectInfo& object) {
    if (object.key.ends_with(suffix)) url = store.UrlOf(ParentPath(object.key));
    return url.empty() && ++seen < kMaxKeysSearchedForArchives ? absl::OkStatus()
                                                               : Error(ECANCELED);
  };
  store.List("", "", look).IgnoreError();
  return url;
}

}  // namespace

// Shows WalkPath the archive's tables, during one Find. A directory's id is one more than its place
// in `found_`.
class Archive::Source final : public DirectorySource {
 public:
  explicit Source(Archive& archive) : archive_(archive) {}

  absl::StatusOr<const Archive::Found*> LookUp(KeyView key) {
    const std::string directory = key.parent == 0 ? "/" : found_[key.parent - 1].path;
    KFS_ASSIGN_OR_RETURN(const TablePtr table, archive_.List(directory));
    const Entry* const entry = FindEntry(*table, key.name);
    if (entry == nullptr)
      return key.parent == 0 ? Unfinished(archive_.store(), "/") : Error(ENOENT);
    return &found_.emplace_back(Archive::Found{JoinPath(directory, key.name), *entry});
  }

  absl::Status Find(KeyView key, DirectorySource::Found& found) override {
    KFS_ASSIGN_OR_RETURN(const Archive::Found* const one, LookUp(key));
    found = {{found_.size(), one->entry.mode()}, one->entry.link_target()};
    return absl::OkStatus();
  }

  std::string_view KnownLink(KeyView key) override {
    const absl::StatusOr<const Archive::Found*> one = LookUp(key);
    return one.ok() ? (*one)->entry.link_target() : std::string_view();
  }

 private:
  Archive& archive_;
  std::deque<Archive::Found> found_;
};

const Entry* FindEntry(const Table& table, std::string_view name) {
  const auto found = std::partition_point(table.entries().begin(), table.entries().end(),
                                          [&](const Entry& entry) { return entry.name() < name; });
  return found != table.entries().end() && found->name() == name ? &*found : nullptr;
}

uint64_t IdentityOf(const std::string& path, const Entry& entry) {
  if (entry.links() < 2 || S_ISDIR(entry.mode())) return ChecksumOf(path);
  std::string facts = Cat(EncodeU64Pair(entry.inode(), entry.size()),
                          EncodeU64Pair(entry.mtime_ns(), entry.mode()), entry.link_target());
  for (const Piece& piece : entry.pieces())
    facts += EncodeU64Pair(piece.file_offset(), piece.checksum());
  return ChecksumOf(facts);
}

FileInfo InfoOf(const std::string& path, const Entry& entry) {
  uint64_t holes = S_ISREG(entry.mode()) ? entry.size() : 0;
  for (const Piece& piece : entry.pieces()) holes -= SizeOf(piece);
  return {.inode = IdentityOf(path, entry) >> 1,
          .mode = entry.mode(),
          .nlink = std::max(entry.links(), 1U),
          .uid = entry.uid(),
          .gid = entry.gid(),
          .size = entry.size(),
          .atime_ns = entry.atime_ns(),
          .mtime_ns = entry.mtime_ns(),
          .ctime_ns = entry.ctime_ns(),
          .rdev = entry.rdev(),
          .holes = holes,
          .has_xattrs = !entry.xattrs().empty(),
          .content_tag = entry.content_tag()};
}

absl::StatusOr<std::unique_ptr<Archive>> Archive::Open(std::string_view url) {
  std::string inner;
  for (std::string_view own = url;;) {
    KFS_ASSIGN_OR_RETURN(std::unique_ptr<s3::ObjectStore> store, s3::ObjectStore::Open(own));
    absl::StatusOr<v1::archive::Root> root = ReadRoot(*store);
    if (root.ok())
      return std::unique_ptr<Archive>(
          new Archive(std::move(store), *std::move(root), inner.empty() ? "/" : inner));
    if (ErrorNumber(root.status()) != ENOENT) return root.status();
    inner = Cat("/", LastName(own), inner);
    own = ParentPath(own);
    if (own.ends_with(':'))
      return Error(ENOENT, Cat("there is no archive at ", Quote(url), ", or above it"));
  }
}

absl::StatusOr<std::unique_ptr<Archive>> Archive::OpenOrMake(std::string_view url,
                                                             v1::archive::Root fresh) {
  KFS_ASSIGN_OR_RETURN(std::unique_ptr<s3::ObjectStore> store, s3::ObjectStore::Open(url));
  absl::StatusOr<v1::archive::Root> root = ReadRoot(*store);
  if (ErrorNumber(root.status()) == ENOENT) {
    // Its URL would hide the directory of that name. The keys may not reach above, which is fine.
    if (const auto outer = Open(ParentPath(url)); outer.ok())
      return Error(EEXIST, Cat(Quote(url), " is inside the archive ",
                               Quote((*outer)->store().UrlOf("")), "; give a URL beside it"));
    if (const std::string inner = FindInnerArchive(*store); !inner.empty())
      return Error(EEXIST,
                   Cat(Quote(url), " holds the archive ", Quote(inner), "; give a URL beside it"));
    fresh.set_shards(kNewShards);
    // A second write shows whether the store keeps the condition, which all leases rest on.
    for (const bool first : {true, false}) {
      fresh.set_id(RandomId());
      const absl::Status made =
          store->PutNew(kRootKey, Seal(kRootKey, fresh, fresh.writable() ? kWritableFormat : 1));
      if (ErrorNumber(made) == EEXIST) break;
      KFS_RETURN_IF_ERROR(made);
      if (first) continue;
      store->Delete(kRootKey).IgnoreError();
      return Error(ENOTSUP,
                   Cat(Quote(url), " ignores If-None-Match on a put, which an archive needs"));
    }
    root = ReadRoot(*store);
  }
  KFS_RETURN_IF_ERROR(root.status());
  return std::unique_ptr<Archive>(new Archive(std::move(store), *std::move(root), "/"));
}

Archive::Cache& Archive::cache() {
  if (std::exchange(generation_, ForkGeneration()) != ForkGeneration()) std::construct_at(&cache_);
  return cache_;
}

absl::StatusOr<Table> Archive::ReadLive(const std::string& path) {
  uint64_t id = kRootId;
  if (path != "/") {
    KFS_ASSIGN_OR_RETURN(const TablePtr parent, List(std::string(ParentPath(path))));
    const Entry* const entry = FindEntry(*parent, LastName(path));
    if (entry == nullptr || !S_ISDIR(entry->mode()))
      return Error(ESTALE, Cat(Quote(path), " has been removed"));
    id = entry->inode();
  }
  MutexLock lock(mutex_);
  if (cache().view == nullptr) cache_.view = std::make_shared<live::View>(*store_, root_);
  const std::shared_ptr<live::View> view = cache_.view;
  lock.Unlock();
  return view->ReadTable(path, id);
}

absl::StatusOr<std::vector<Table>> Archive::ReadRun(std::span<const std::string> paths) {
  if (root_.writable()) {
    std::vector<Table> tables(std::min(paths.size(), kMaxWriterTransfers));
    KFS_RETURN_IF_ERROR(InParallel(tables.size(), tables.size(), [&](size_t i) {
      KFS_ASSIGN_OR_RETURN(tables[i], ReadLive(paths[i]));
      return absl::OkStatus();
    }));
    return tables;
  }
  const uint32_t number = ShardOf(paths.front(), root_);
  MutexLock lock(mutex_);
  std::shared_ptr<const Shard> shard = cache().shards[number];
  lock.Unlock();
  // A mover may have added the directory since, or replaced its table.
  for (bool fresh = shard == nullptr;; fresh = true) {
    if (fresh) {
      KFS_ASSIGN_OR_RETURN(Shard loaded, Shard::Load(*store_, number));
      const MutexLock storing(mutex_);
      cache().shards[number] = shard = std::make_shared<Shard>(std::move(loaded));
    }
    const std::span<const std::string> run = paths.first(shard->RunLength(paths));
    const auto lacking =
        std::ranges::find_if(run, [&](const std::string& path) { return !shard->Has(path); });
    absl::StatusOr<std::vector<Table>> tables =
        lacking == run.end() ? shard->ReadTables(*store_, run) : Unfinished(*store_, *lacking);
    if (tables.ok() || fresh)
      return ErrorNumber(tables.status()) == ENOENT
                 ? Error(EIO, FromAbsl(tables.status().message()))
                 : tables;
  }
}

absl::StatusOr<bool> Archive::HasTable(const std::string& path) {
  if (root_.writable()) return true;
  const uint32_t number = ShardOf(path, root_);
  MutexLock lock(mutex_);
  if (const auto& shard = cache().shards[number]) return shard->Has(path);
  lock.Unlock();
  KFS_ASSIGN_OR_RETURN(Shard loaded, Shard::Load(*store_, number));
  lock.Lock();
  return (cache().shards[number] = std::make_shared<Shard>(std::move(loaded)))->Has(path);
}

absl::StatusOr<Archive::TablePtr> Archive::List(const std::string& directory) {
  MutexLock lock(mutex_);
  if (const auto found = cache().tables.find(directory); found != cache_.tables.end())
    return found->second;
  lock.Unlock();
  KFS_ASSIGN_OR_RETURN(std::vector<Table> tables, ReadRun({&directory, 1}));
  const auto table = std::make_shared<const Table>(std::move(tables.front()));
  const size_t bytes = table->SpaceUsedLong();
  lock.Lock();
  if (const auto found = cache().tables.find(directory); found != cache_.tables.end())
    return found->second;  // Another thread has loaded it meanwhile.
  if ((cache_.table_bytes += bytes) > kArchiveCacheBytes) {
    cache_.tables.clear();
    cache_.table_bytes = bytes;
  }
  return cache_.tables[directory] = table;
}

absl::StatusOr<Archive::Found> Archive::Find(std::string_view path, bool follow_symlinks) {
  Source source(*this);
  Walked walked;
  KFS_RETURN_IF_ERROR(WalkPath(path, Caller(), follow_symlinks ? Follow::kAlways : Follow::kIfSlash,
                               source, walked));
  KFS_ASSIGN_OR_RETURN(const Found* const found, source.LookUp(walked.key));
  if (walked.trailing_slash && !S_ISDIR(found->entry.mode())) return Error(ENOTDIR);
  return *found;
}

absl::StatusOr<size_t> Archive::Read(const Entry& file, uint64_t offset, std::span<char> buffer) {
  if (!S_ISREG(file.mode())) return Error(S_ISDIR(file.mode()) ? EISDIR : ENXIO);
  buffer =
      buffer.first(std::min<uint64_t>(buffer.size(), file.size() - std::min(file.size(), offset)));
  std::ranges::fill(buffer, '\0');
  auto piece = std::partition_point(file.pieces().begin(), file.pieces().end(),
                                    [&](const Piece& one) { return EndOf(one) <= offset; });
  for (; piece != file.pieces().end() && piece->file_offset() < offset + buffer.size(); ++piece) {
    const uint64_t from = std::max(offset, piece->file_offset());
    const uint64_t count = std::min(EndOf(*piece), offset + buffer.size()) - from;
    const absl::Status read = ranges_.Read(*piece, piece->skip() + (from - piece->file_offset()),
                                           buffer.subspan(from - offset, count));
    KFS_RETURN_IF_ERROR(ErrorNumber(read) == ENOENT ? Error(EIO, FromAbsl(read.message())) : read);
  }
  return buffer.size();
}

absl::Status Archive::ForEachTable(std::span<const std::string> directories,
                                   const std::function<absl::Status(const Table&)>& visit) {
  std::map<uint32_t, std::vector<std::string>> by_shard;
  for (const std::string& path : directories) by_shard[ShardOf(path, root_)].push_back(path);
  for (auto& [shard, paths] : by_shard) {
    std::ranges::sort(paths);  // As they were written.
    for (std::span<const std::string> rest = paths; !rest.empty();) {
      KFS_ASSIGN_OR_RETURN(const std::vector<Table> tables, ReadRun(rest));
      for (const Table& table : tables) KFS_RETURN_IF_ERROR(visit(table));
      rest = rest.subspan(tables.size());
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<Archive::Found>> Archive::DirectoriesFrom(
    const Found& top, uint64_t* files, std::vector<absl::Status>* lacking) {
  std::vector<Found> directories = {top};
  for (size_t done = 0; done < directories.size();) {
    std::vector<std::string> level;
    for (; done < directories.size(); ++done) level.push_back(directories[done].path);
    KFS_RETURN_IF_ERROR(ForEachTable(level, [&](const Table& table) {
      for (const Entry& entry : table.entries()) {
        if (files != nullptr && !S_ISDIR(entry.mode()) && !S_ISLNK(entry.mode())) ++*files;
        if (!S_ISDIR(entry.mode()) || entry.name().empty()) continue;
        std::string path = JoinPath(table.path(), entry.name());
        KFS_ASSIGN_OR_RETURN(const bool present, lacking == nullptr ? true : HasTable(path));
        if (present) {
          directories.push_back({std::move(path), entry});
        } else {
          lacking->push_back(Unfinished(*store_, path));
        }
      }
      return absl::OkStatus();
    }));
  }
  return directories;
}

}  // namespace kestrelfs::archive
