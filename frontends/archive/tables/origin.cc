#include "frontends/archive/tables/origin.h"

#include <sys/stat.h>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/threads/parallel.h"
#include "frontends/archive/archive.h"

namespace kestrelfs::archive::live {

namespace {

uint64_t ArchivedId(uint64_t hash) { return kArchivedBit | (hash & (kArchivedBit - 1)); }

uint64_t DirectoryIdOf(std::string_view path) {
  return path == "/" ? kRootId : ArchivedId(ChecksumOf(path));
}

bool IsHardLinked(const Entry& entry) { return entry.links() > 1 && !S_ISDIR(entry.mode()); }
uint64_t LinkTableOf(uint64_t inode) { return kFirstLinkTable + inode % kLinkTables; }

Entry AsInode(Entry entry, uint64_t id, uint32_t links) {
  entry.clear_name();
  entry.set_inode(id);
  entry.set_version(id);
  entry.set_links(links);
  return entry;
}

}  // namespace

absl::StatusOr<std::shared_ptr<const Origin::Index>> Origin::LoadIndex() {
  MutexLock lock(mutex_);
  if (index_ != nullptr) return index_;
  lock.Unlock();
  std::vector<absl::StatusOr<Shard>> shards(root_.shards());
  KFS_RETURN_IF_ERROR(InParallel(shards.size(), kMaxWriterTransfers, [&](size_t number) {
    return (shards[number] = Shard::Load(store_, number)).status();
  }));
  auto index = std::make_shared<Index>();
  for (absl::StatusOr<Shard>& shard : shards) {
    for (const std::string& path : shard->Directories()) index->paths[DirectoryIdOf(path)] = path;
    index->shards.push_back(*std::move(shard));
  }
  lock.Lock();
  return index_ = std::move(index);
}

absl::StatusOr<Table> Origin::ReadTable(const Index& index, const std::string& path) {
  KFS_ASSIGN_OR_RETURN(std::vector<Table> tables,
                       index.shards[ShardOf(path, root_)].ReadTables(store_, {&path, 1}));
  const MutexLock lock(mutex_);
  for (const Entry& entry : tables.front().entries()) {
    if (S_ISDIR(entry.mode())) entries_[DirectoryIdOf(JoinPath(path, entry.name()))] = entry;
  }
  return std::move(tables.front());
}

std::optional<Entry> Origin::NotedEntry(uint64_t id) {
  const MutexLock lock(mutex_);
  const auto found = entries_.find(id);
  return found == entries_.end() ? std::nullopt : std::optional(found->second);
}

absl::StatusOr<std::optional<Directory>> Origin::Load(uint64_t id) {
  Edit edit;
  Directory directory(id);
  if (root_.has_top()) {
    if (id != kRootId) return std::nullopt;
    *edit.add_inodes() = AsInode(root_.top(), id, 2);
    directory.Apply(edit);
    return directory;
  }
  KFS_ASSIGN_OR_RETURN(const std::shared_ptr<const Index> index, LoadIndex());
  const auto known = index->paths.find(id);
  if (known == index->paths.end()) return std::nullopt;
  const std::string& path = known->second;
  KFS_ASSIGN_OR_RETURN(const Table table, ReadTable(*index, path));
  if (id != kRootId) edit.set_parent(DirectoryIdOf(ParentPath(path)));
  if (!NotedEntry(id))
    KFS_RETURN_IF_ERROR(ReadTable(*index, std::string(ParentPath(path))).status());
  const std::optional<Entry> own = NotedEntry(id);
  if (!own) return std::nullopt;

  uint32_t links = 2;
  for (const Entry& entry : table.entries()) {
    const std::string below = JoinPath(path, entry.name());
    const uint64_t inode = ArchivedId(IdentityOf(below, entry));
    const bool is_directory = S_ISDIR(entry.mode());
    // Without a table, a directory has nothing in it that could be lost.
    if (entry.name().empty() || (is_directory && !index->paths.contains(inode))) continue;
    Edit::Name& name = *edit.add_names();
    name.set_name(entry.name());
    name.set_inode(inode);
    name.set_type(entry.mode() & S_IFMT);
    name.set_home(is_directory ? inode : IsHardLinked(entry) ? LinkTableOf(inode) : id);
    links += is_directory ? 1 : 0;
    if (name.home() == id) *edit.add_inodes() = AsInode(entry, inode, 1);
  }
  *edit.add_inodes() = AsInode(*own, id, links);
  directory.Apply(edit);
  return directory;
}

absl::StatusOr<std::vector<Edit>> Origin::MakeLinkTables() {
  KFS_ASSIGN_OR_RETURN(const std::shared_ptr<const Index> index, LoadIndex());
  std::map<uint64_t, Entry> linked;
  for (const Shard& shard : index->shards) {
    const std::vector<std::string> paths = shard.Directories();
    for (std::span<const std::string> rest = paths; !rest.empty();) {
      KFS_ASSIGN_OR_RETURN(const std::vector<Table> tables,
                           shard.ReadTables(store_, rest.first(shard.RunLength(rest))));
      rest = rest.subspan(tables.size());
      for (const Table& table : tables) {
        for (const Entry& entry : table.entries()) {
          if (!IsHardLinked(entry)) continue;
          // Only the names that the archive has count.
          const uint64_t inode = ArchivedId(IdentityOf({}, entry));
          Entry& file = linked.try_emplace(inode, AsInode(entry, inode, 0)).first->second;
          file.set_links(file.links() + 1);
        }
      }
    }
  }
  std::vector<Edit> tables(kLinkTables);
  for (auto& [inode, file] : linked) {
    Edit& table = tables[LinkTableOf(inode) - kFirstLinkTable];
    table.set_directory(LinkTableOf(inode));
    *table.add_inodes() = std::move(file);
  }
  std::erase_if(tables, [](const Edit& table) { return table.inodes().empty(); });
  return tables;
}

}  // namespace kestrelfs::archive::live
