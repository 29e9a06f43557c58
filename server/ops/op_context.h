#ifndef KESTRELFS_SERVER_OPS_OP_CONTEXT_H_
#define KESTRELFS_SERVER_OPS_OP_CONTEXT_H_

#include <optional>

#include "absl/status/status.h"
#include "common/base/status.h"
#include "common/kv/database.h"
#include "common/kv/receipts.h"
#include "common/rules/op_kinds.h"
#include "common/rules/records.h"
#include "common/rules/walk.h"
#include "server/namespace/namespace_replica.h"
#include "server/namespace/shard.h"
#include "server/ops/task.h"

namespace kestrelfs::server {

// What the executor must do once a transaction has committed.
struct Effects {
  bool thawed = false;
  std::optional<v1::ClusterMap> new_map;
};

// What the operations of one transaction share. It borrows all of it from the thread that runs
// them.
struct Run {
  const uint32_t group;
  kv::Database& database;
  const NamespaceReplica::Guard& replica;
  Shard& shard;
  kv::Receipts& receipts;
  Effects& effects;
  kv::Receipts* arrivals = nullptr;  // Of handovers. Only a writer has them.
};

// What a path or a handle leads to. If it exists, its inode is OpContext::inode().
struct Target {
  Walked walked;  // Its chain may lack the upper levels. For a handle, only `key` is set.
  bool exists = false;

  KeyView key() const { return walked.key; }
};

// One run of one operation, on the stack of the thread that runs it. A call that cannot finish yet
// notes what the task needs and returns an error, which the operation passes up like any other.
class OpContext : private DirectorySource {
 public:
  OpContext(const Run& run, Task& task, v1::Result& result)
      : run_(run), task_(task), result_(result), caller_(rules::CallerOf(*task.op)) {}

  const v1::Op& op() const { return *task_.op; }
  const Caller& caller() const { return caller_; }
  const Run& run() const { return run_; }
  uint32_t group() const { return run_.group; }
  Shard& shard() const { return run_.shard; }
  const rpc::ClusterView& view() const { return *run_.replica.view(); }
  v1::Result& result() { return result_; }
  v1::Inode& inode() { return *result_.mutable_inode(); }

  // Resolves the path to a key that this MNode owns, and reads what is there.
  absl::Status Locate(Follow follow, Target& target);

  // The same for a file that is to be created if missing, whose path may not end in a slash. It
  // takes a handle too, and leaves a stub to the caller.
  absl::Status LocateFile(Follow follow, Target& target);

  // Resolves the handle if there is one and the path if not. ENOENT if nothing is there.
  absl::Status LocateExisting(Follow follow, Target& target);

  // If the inode is a stub, sends the caller on to its home.
  absl::Status FollowStub();
  // False for a file that is already open, which stays usable whatever happens to its mode.
  bool checks_access() const { return !by_handle_ || op().handle().check_access(); }

  // Resolves the path to a directory, whoever owns it.
  absl::Status Enter(Walked& walked);

  // Resolves any path, as far as the directory of its last name. `base` may be null.
  absl::Status WalkTo(std::string_view path, const v1::Handle* base, Walked& walked);
  absl::Status CheckRoute();

  // Succeeds if this MNode owns `key` and no transaction has locked it.
  absl::Status Claim(KeyView key);

  // Waits for the transactions that had locked names in `directory` when the task first got here,
  // but for no later ones, so that a stream of renames cannot starve it.
  absl::Status AwaitLocksUnder(uint64_t directory);
  // The same for the encoded keys that start with `key_prefix`.
  absl::Status AwaitLocks(std::string_view key_prefix);

  // Waits until no file is on its way from here. Something must keep further ones from starting.
  absl::Status AwaitHandovers();
  absl::Status AwaitNextMap() { return Need(Task::Need::kWait); }

  // Runs again once the commit in progress is over. Succeeds if it has already done so.
  absl::Status AwaitCommit() {
    return std::exchange(task_.after_commit, true) ? absl::OkStatus() : Need(Task::Need::kCommit);
  }
  // The key that it has claimed last.
  const std::optional<KeyView>& claimed() const { return claimed_; }

  // Finds the inode at a key that a caller has given, which may be in a snapshot. It is claimed.
  absl::StatusOr<bool> ReadKey(const v1::Key& key);
  // Finds the directory that a handle names, whoever owns it.
  absl::StatusOr<Node> FindDirectory(const v1::Handle& handle);
  // The snapshot that a directory of the last walk is in, or null.
  const v1::Snapshot* SnapshotOf(uint64_t directory) const {
    return IsWithinSnapshot(directory) ? entered_ : nullptr;
  }
  // The snapshot with that number. ESTALE if it has been deleted.
  absl::StatusOr<const v1::Snapshot*> NeedSnapshot(uint64_t number) const;
  // Stores a change of inode() that no user could tell, where it was found.
  absl::Status RewriteFound() { return shard().RewriteAt(*claimed_, found_until_, inode()); }
  // Until this call, which comes last, the result has the ids as they are stored.
  void ShowAsInSnapshot();

  // For a clone, which may need a loan.
  Task& task() { return task_; }
  absl::Status Need(Task::Need need);

  // Fails with advice for the caller.
  absl::Status Advise(v1::Result::Advice advice, const absl::Status& cause);

 private:
  absl::Status Find(KeyView key, Found& found) override;
  std::string_view KnownLink(KeyView key) override;

  absl::Status AwaitUnlock(std::string_view key);
  absl::Status Walk(Follow follow, Walked& walked);
  absl::Status Walk(std::string_view path, const v1::Handle* base, Follow follow, Walked& walked);
  absl::Status Resolve(Follow follow, bool refuse_slash, Target& target);
  absl::Status FollowHandle(Target& target);
  absl::Status SendOn(KeyView key, uint64_t inode_id);
  absl::Status FindInCatalog(KeyView key, Node& node);
  absl::StatusOr<const v1::Snapshot*> EnterSnapshot(KeyView key);
  // Reads into inode(), from the snapshot `within` if that is not null.
  absl::StatusOr<bool> Read(KeyView key, const v1::Snapshot* within);
  absl::Status CheckWritable(bool exists) const;

  const Run& run_;
  Task& task_;
  v1::Result& result_;
  const Caller caller_;
  bool by_handle_ = false;
  std::optional<KeyView> claimed_;
  const v1::Snapshot* entered_ = nullptr;  // By the walk, or by a handle.
  std::optional<KeyView> reached_;         // A handle's key, whose gates the caller has passed.
  // Of what Read has found last.
  bool read_only_ = false;
  const v1::Snapshot* found_in_ = nullptr;
  uint64_t found_until_ = 0;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_OPS_OP_CONTEXT_H_
