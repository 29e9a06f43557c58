#include "frontends/archive/tables/view.h"

#include <sys/stat.h>

#include <set>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/threads/parallel.h"

namespace kestrelfs::archive::live {

absl::StatusOr<View::LogPtr> View::ReadLog(uint32_t writer) {
  for (uint64_t seen = 0;;) {
    KFS_ASSIGN_OR_RETURN(const LogHead head, ReadLogHead(states_.store(), writer));
    absl::StatusOr<LoggedEdits> edits = LoggedEdits::Read(states_.store(), head);
    if (ErrorNumber(edits.status()) == ENOENT && std::exchange(seen, head.number) != head.number)
      continue;
    KFS_RETURN_IF_ERROR(edits.status());
    const MutexLock lock(mutex_);
    return logs_[writer] = std::make_shared<const LoggedEdits>(*std::move(edits));
  }
}

// A state is read after its leader's log, so that no checkpoint can fall between the two.
absl::StatusOr<std::optional<Directory>> View::LoadWith(uint64_t id,
                                                        std::map<uint32_t, LogPtr> logs) {
  for (;;) {
    KFS_ASSIGN_OR_RETURN(States::Loaded loaded, states_.Load(id));
    const uint32_t leader = loaded.state.leader;
    if (const auto log = logs.find(leader); log != logs.end()) {
      log->second->Replay(loaded);
    } else if (leader != 0) {
      const absl::StatusOr<LogPtr> read = ReadLog(leader);
      if (ErrorNumber(read.status()) == ENOENT)
        return Error(EBADMSG, FromAbsl(read.status().message()));
      KFS_ASSIGN_OR_RETURN(logs[leader], read);
      continue;
    }
    return std::move(loaded.table);
  }
}

absl::StatusOr<std::optional<Directory>> View::Load(uint64_t id) {
  MutexLock lock(mutex_);
  std::map<uint32_t, LogPtr> logs = logs_;
  lock.Unlock();
  KFS_ASSIGN_OR_RETURN(std::optional<Directory> table, LoadWith(id, std::move(logs)));
  if (table) return table;
  return LoadWith(id, {});  // It may be younger than the log that was read.
}

absl::StatusOr<Table> View::ReadTable(const std::string& path, uint64_t id) {
  KFS_ASSIGN_OR_RETURN(const std::optional<Directory> directory, Load(id));
  if (!directory) return Error(ESTALE, Cat(Quote(path), " has been removed"));
  std::map<uint64_t, std::set<uint64_t>> wanted;
  for (const auto& [name, target] : directory->names()) {
    if (target.home != id) wanted[target.home].insert(target.inode);
  }
  const std::vector<std::pair<uint64_t, std::set<uint64_t>>> homes(wanted.begin(), wanted.end());
  Mutex found_mutex;
  std::map<uint64_t, Entry> elsewhere;
  KFS_RETURN_IF_ERROR(InParallel(homes.size(), kMaxWriterTransfers, [&](size_t i) {
    KFS_ASSIGN_OR_RETURN(const std::optional<Directory> home, Load(homes[i].first));
    const MutexLock lock(found_mutex);
    for (const uint64_t inode : homes[i].second) {
      const Entry* const entry = home ? home->FindInode(inode) : nullptr;
      // Otherwise it has been removed or renamed since the names were read.
      if (entry != nullptr && entry->links() > 0 &&
          (!S_ISDIR(entry->mode()) || home->parent() == id))
        elsewhere[inode] = *entry;
    }
    return absl::OkStatus();
  }));

  Table table;
  table.set_path(path);
  if (const Entry* const own = directory->FindInode(id); own != nullptr && id == kRootId)
    *table.add_entries() = *own;
  for (const auto& [name, target] : directory->names()) {
    const auto other = elsewhere.find(target.inode);
    const Entry* const entry =
        other != elsewhere.end() ? &other->second : directory->FindInode(target.inode);
    if (entry == nullptr || target.inode == id || target.inode == kRootId) continue;
    (*table.add_entries() = *entry).set_name(name);
  }
  return table;
}

}  // namespace kestrelfs::archive::live
