// clang-format off
// Invariants:
//  - A writer leads a directory only while the newest state names it, or it has made it and there is none.
//  - A call that changes several directories leads them all, and is one change in one log.
//  - A state has only committed changes, so a crash never leaves half of a change.
//  - A directory is let go only once its state has all its changes.
//  - To lead it again takes a new state, since another writer may have been told that it is free.
// clang-format on
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_LEADER_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_LEADER_H_

#include <map>
#include <memory>
#include <set>
#include <unordered_map>
#include <vector>

#include "common/base/mutex.h"
#include "common/threads/cond_var.h"
#include "frontends/archive/tables/states.h"
#include "frontends/archive/writable/leader/draft.h"

namespace kestrelfs::archive::live {

// The directories that one writer leads: their tables in memory, and its journal. It talks to no
// other writer. `states` must outlive it. Thread-safe.
class Leader {
 public:
  // While it lives, the directories added to it go only to a writer with a lower id. So of two that
  // each need the other's, one gets both.
  class Pins {
   public:
    explicit Pins(Leader& leader) : leader_(leader) {}
    Pins(const Pins&) = delete;
    Pins& operator=(const Pins&) = delete;
    ~Pins();
    void Add(uint64_t directory);

   private:
    Leader& leader_;
    std::vector<uint64_t> directories_;
  };

  Leader(States& states, std::unique_ptr<Journal> journal, const WriterOptions& options);

  uint32_t id() const { return journal_->writer(); }
  Journal& journal() const { return *journal_; }
  bool closing();

  // Runs a call for a directory's leader, without waiting. The journal must have been ready since
  // the call began. With kNotLeader, `needed` is the directory that it lacks.
  absl::Status Execute(const Request& request, Reply& reply, uint64_t& needed);

  // To take a directory: BeginClaim, which gives kLeads if it is led here already, and waits for
  // another thread's claim; then Adopt, once its leader has let go; and in any case EndClaim.
  absl::Status BeginClaim(uint64_t directory, Instant deadline);
  absl::Status Adopt(States::Loaded loaded, const FileLeases::Holders& holders);
  void EndClaim(uint64_t directory);
  // Answers another writer's claim. It may wait for the store.
  absl::Status Yield(const Request& claim, Reply& reply);

  // Checkpoints, lets cold directories go, and deletes, as far as each is due. One thread calls it
  // now and then, and then Close.
  absl::Status Maintain();
  // Saves all, and ends the log.
  absl::Status Close();

 private:
  struct Slot : LedDirectory {
    State state;
    Instant used;
    // The writer that has made the last calls, and how many.
    uint32_t user = 0;
    size_t streak = 0;
    bool may_be_stored = false;
    bool saving = false;
    bool leaving = false;

    bool changed() const { return sequence > state.position; }
  };
  using SlotPtr = std::shared_ptr<Slot>;
  // A directory that is kept for the writer that has asked for it.
  struct Given {
    uint32_t to = 0;
    Instant until;
    FileLeases leases;
  };

  Slot* FindSlot(uint64_t directory) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status CheckGiven(uint64_t directory, uint32_t to) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  uint64_t Apply(Change change) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Drop(const Slot& slot) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status Save(Slot& slot);
  absl::Status Store(State& state, uint64_t position, const Edit& table);
  // For a slot that is marked as leaving. It stays if it cannot be saved.
  absl::Status Leave(Slot& slot, uint32_t to);
  absl::Status SaveAll();
  absl::Status LetColdGo();

  States& states_;
  const std::unique_ptr<Journal> journal_;
  const Duration lease_;
  const Duration timeout_;

  Mutex mutex_;
  CondVar settled_{SystemScheduler()};  // A claim or a save has ended.
  std::unordered_map<uint64_t, SlotPtr> slots_ ABSL_GUARDED_BY(mutex_);
  size_t inodes_ ABSL_GUARDED_BY(mutex_) = 0;
  std::set<uint64_t> claiming_ ABSL_GUARDED_BY(mutex_);
  std::multiset<uint64_t> pins_ ABSL_GUARDED_BY(mutex_);
  std::map<uint64_t, Given> given_ ABSL_GUARDED_BY(mutex_);
  uint64_t next_inode_ ABSL_GUARDED_BY(mutex_);
  Instant expired_ ABSL_GUARDED_BY(mutex_);  // When the opens were last looked through.
  bool closing_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_LEADER_H_
