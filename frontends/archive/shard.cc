#include "frontends/archive/shard.h"

#include <charconv>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::archive {

namespace {

void Replay(const std::vector<Table>& changes, Table& table) {
  std::map<std::string, Entry> entries;
  for (Entry& entry : *table.mutable_entries()) entries[entry.name()].Swap(&entry);
  for (const Table& change : changes) {
    if (change.dropped()) entries.clear();
    for (const std::string& name : change.removed()) entries.erase(name);
    for (const Entry& entry : change.entries()) entries[entry.name()] = entry;
  }
  table.clear_entries();
  for (auto& [name, entry] : entries) *table.add_entries() = std::move(entry);
}

}  // namespace

absl::StatusOr<std::vector<uint64_t>> Shard::ListJournal(s3::ObjectStore& store, uint32_t number,
                                                         uint64_t after) {
  std::vector<uint64_t> numbers;
  const std::string prefix = JournalPrefix(number);
  KFS_RETURN_IF_ERROR(store.List(prefix, after == 0 ? "" : JournalKey(number, after),
                                 [&](const s3::ObjectInfo& info) {
                                   uint64_t found = 0;
                                   std::from_chars(info.key.data() + prefix.size(),
                                                   info.key.data() + info.key.size(), found, 16);
                                   if (info.key == JournalKey(number, found))
                                     numbers.push_back(found);
                                   return absl::OkStatus();
                                 }));
  return numbers;
}

absl::StatusOr<Shard> Shard::Load(s3::ObjectStore& store, uint32_t number) {
  absl::Status status;
  for (uint64_t seen = 0;;) {
    KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> numbers, ListJournal(store, number));
    const uint64_t last = numbers.empty() ? 0 : numbers.back();
    // Only a newer checkpoint explains a transaction that is missing.
    if (!status.ok() && last == seen)
      return Error(EBADMSG, Cat("the archive's journal is damaged: ", status.message()));
    seen = last;
    status = absl::OkStatus();
    std::vector<Transaction> backwards;
    uint32_t format = 1;
    for (uint64_t next = last;
         status.ok() && next > 0 && (backwards.empty() || !backwards.back().checkpoint()); --next)
      status = ReadSealed(store, JournalKey(number, next), backwards.emplace_back(),
                          next == last ? &format : nullptr);
    if (ErrorNumber(status) == ENOENT) continue;
    KFS_RETURN_IF_ERROR(status);
    Shard shard(number);
    shard.format_ = format;
    shard.last_ = last - backwards.size();
    for (; !backwards.empty(); backwards.pop_back()) shard.Apply(backwards.back());
    return shard;
  }
}

void Shard::Apply(const Transaction& transaction) {
  ++last_;
  lease_ms_ = transaction.lease_ms();
  frozen_ = frozen_ || transaction.frozen();
  if (transaction.checkpoint()) {
    places_.clear();
    for (const Place& place : transaction.places()) places_[place.path()] = place;
    changes_.clear();
    change_bytes_ = 0;
    open_claims_.clear();
  }
  for (const Table& change : transaction.changes()) {
    changes_[change.path()].push_back(change);
    change_bytes_ += change.ByteSizeLong();
  }
  if (lease_ms_ != 0) open_claims_.insert(transaction.claim());
}

std::vector<std::string> Shard::Directories() const {
  std::set<std::string> known;
  for (const auto& [path, place] : places_) known.insert(path);
  for (const auto& [path, changes] : changes_) known.insert(path);
  std::erase_if(known, [&](const std::string& path) { return !Has(path); });
  return {known.begin(), known.end()};
}

bool Shard::Has(const std::string& path) const {
  const auto changed = changes_.find(path);
  return changed == changes_.end() ? places_.contains(path) : !changed->second.back().dropped();
}

size_t Shard::RunLength(std::span<const std::string> paths) const {
  size_t count = 0;
  for (size_t bytes = 0; count < std::min(paths.size(), kBatchWindow) && bytes < kMaxLoadBytes;
       ++count) {
    if (const auto found = places_.find(paths[count]); found != places_.end())
      bytes += found->second.table().length();
  }
  return count;
}

absl::StatusOr<std::vector<Table>> Shard::ReadTables(s3::ObjectStore& store,
                                                     std::span<const std::string> paths) const {
  std::vector<const Piece*> pieces;
  for (const std::string& path : paths) {
    if (const auto found = places_.find(path); found != places_.end())
      pieces.push_back(&found->second.table());
  }
  KFS_ASSIGN_OR_RETURN(const std::vector<std::string> stored, FetchPieces(store, pieces));
  std::vector<Table> tables(paths.size());
  for (size_t i = 0, next = 0; i < paths.size(); ++i) {
    const bool parsed = !places_.contains(paths[i]) || tables[i].ParseFromString(stored[next++]);
    tables[i].set_path(paths[i]);
    if (const auto changed = changes_.find(paths[i]); changed != changes_.end())
      Replay(changed->second, tables[i]);
    if (!parsed || !IsSound(tables[i]))
      return Error(EBADMSG, Cat("the table of ", Quote(paths[i]), " in ", Quote(store.UrlOf("")),
                                " is malformed"));
  }
  return tables;
}

}  // namespace kestrelfs::archive
