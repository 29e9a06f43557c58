#include "frontends/archive/hard_links.h"

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"

namespace kestrelfs::archive {

namespace {

// Places in a list of paths, by their directories.
using PlacesByDirectory = std::map<std::string, std::vector<size_t>>;

std::string DirectoryOf(std::string_view path) {
  return std::string(path.substr(0, std::max<size_t>(path.rfind('/'), 1)));
}

bool IsShared(const Entry& entry) {
  return std::ranges::all_of(entry.pieces(),
                             [](const Piece& piece) { return piece.pack().shared(); });
}

absl::Status ReadFromShard(s3::ObjectStore& store, uint32_t number, const PlacesByDirectory& wanted,
                           std::span<const std::string_view> paths, std::vector<Entry>& entries) {
  KFS_ASSIGN_OR_RETURN(const Shard shard, Shard::Load(store, number));
  std::vector<std::string> directories;
  for (const auto& [directory, places] : wanted) directories.push_back(directory);
  for (std::span<const std::string> rest = directories; !rest.empty();) {
    KFS_ASSIGN_OR_RETURN(const std::vector<Table> tables,
                         shard.ReadTables(store, rest.first(shard.RunLength(rest))));
    rest = rest.subspan(tables.size());
    for (const Table& table : tables) {
      for (const size_t place : wanted.at(table.path())) {
        const Entry* const entry = FindEntry(table, LastName(paths[place]));
        if (entry != nullptr && IsShared(*entry)) entries[place] = *entry;
      }
    }
  }
  return absl::OkStatus();
}

}  // namespace

void HardLinks::Add(std::string path, uint64_t inode) {
  if (names_.size() < kMaxSharedNames) names_.emplace_back(inode, std::move(path));
}

void HardLinks::Settle() {
  std::ranges::sort(names_);  // All movers then agree on the first.
  for (size_t first = 0, i = 1; i < names_.size(); ++i) {
    if (names_[i].first != names_[first].first) {
      first = i;
      continue;
    }
    first_[names_[first].second] = first_[names_[i].second] = names_[first].second;
  }
}

std::string_view HardLinks::FirstNameOf(const std::string& path) const {
  const auto found = first_.find(path);
  return found == first_.end() ? std::string_view() : found->second;
}

std::vector<std::string> HardLinks::LaterDirectories() const {
  std::set<std::string> directories;
  for (const auto& [path, first] : first_) {
    if (path != first) directories.insert(DirectoryOf(path));
  }
  return {directories.begin(), directories.end()};
}

absl::StatusOr<std::vector<Entry>> ReadSharedEntries(const Archive& archive,
                                                     std::span<const std::string_view> paths) {
  std::map<uint32_t, PlacesByDirectory> by_shard;
  for (size_t i = 0; i < paths.size(); ++i) {
    const std::string directory = DirectoryOf(paths[i]);
    by_shard[ShardOf(directory, archive.root())][directory].push_back(i);
  }
  std::vector<Entry> entries(paths.size());
  for (const auto& [number, wanted] : by_shard) {
    // Another thread or mover may replace the tables meanwhile.
    absl::Status status = Error(ENOENT);
    for (int tries = 0; tries < 8 && ErrorNumber(status) == ENOENT; ++tries)
      status = ReadFromShard(archive.store(), number, wanted, paths, entries);
    KFS_RETURN_IF_ERROR(status);
  }
  return entries;
}

absl::StatusOr<std::vector<std::string>> ListSharedPacks(s3::ObjectStore& store) {
  std::vector<std::string> keys;
  KFS_RETURN_IF_ERROR(store.List(kSharedPackPrefix, "", [&](const s3::ObjectInfo& info) {
    if (info.key.ends_with(".data")) keys.push_back(info.key);
    return absl::OkStatus();
  }));
  return keys;
}

absl::Status SweepSharedPacks(s3::ObjectStore& store, std::span<const std::string> listed_before,
                              std::span<const std::optional<Shard>> shards) {
  std::set<std::string> unused(listed_before.begin(), listed_before.end());
  for (const std::optional<Shard>& shard : shards) {
    // Giving a lease up is a checkpoint, so the places then name all that the shard uses.
    if (!shard || shard->lease_ms() != 0 || !shard->changes().empty()) return absl::OkStatus();
    for (const auto& [path, place] : shard->places()) {
      for (const Pack& pack : place.packs()) {
        if (pack.shared()) unused.erase(PackKey(pack));
      }
    }
  }
  if (unused.empty()) return absl::OkStatus();
  // They were loaded one by one. If none has changed since, they were all as loaded at one moment.
  for (uint32_t number = 0; number < shards.size(); ++number) {
    KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> later,
                         Shard::ListJournal(store, number, shards[number]->last()));
    if (!later.empty()) return absl::OkStatus();
  }
  for (const std::string& key : unused) {
    const absl::Status deleted = store.Delete(key);
    // Keys that may not delete are a fair way to guard an archive.
    if (ErrorNumber(deleted) == EACCES) break;
    KFS_RETURN_IF_ERROR(deleted);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::archive
