#ifndef KESTRELFS_TOOLS_CLI_COMMANDS_H_
#define KESTRELFS_TOOLS_CLI_COMMANDS_H_

#include <algorithm>
#include <array>

#include "absl/status/status.h"
#include "kestrelfs/client.h"
#include "tools/cli/arguments.h"

namespace kestrelfs::cli {

// What a command works with. Main owns it, with the arguments and the client that it borrows. It is
// for the main thread.
class Invocation {
 public:
  // `client` is null for a command that needs none.
  Invocation(const Arguments& arguments, const Client* client)
      : arguments_(arguments), client_(client) {}

  const Arguments& arguments() const { return arguments_; }
  const Client& client() const { return *client_; }

  // Prints an error, and makes the exit status 1. The command goes on to its next path.
  void Report(const absl::Status& status);
  bool failed() const { return failed_; }

  // Returns an error that makes the exit status 2.
  absl::Status WrongUsage(std::string_view what);
  bool wrongly_used() const { return wrongly_used_; }

 private:
  const Arguments& arguments_;
  const Client* const client_;
  bool failed_ = false;
  bool wrongly_used_ = false;
};

ClientOptions ClientOptionsFrom(const Arguments& arguments);

using Command = absl::Status (*)(Invocation&);

absl::Status Serve(Invocation& invocation);
absl::Status Init(Invocation& invocation);
absl::Status RunCoordinator(Invocation& invocation);
absl::Status RunMNode(Invocation& invocation);
absl::Status RunStore(Invocation& invocation);
absl::Status RunGateway(Invocation& invocation);
absl::Status RunNode(Invocation& invocation);

absl::Status CreateCluster(Invocation& invocation);
absl::Status AddMachine(Invocation& invocation);
absl::Status RemoveMachine(Invocation& invocation);
absl::Status ResizeCluster(Invocation& invocation);
absl::Status ShowCluster(Invocation& invocation);

// Whether a cluster file tells the command where the cluster is.
inline bool UsesClusterFile(Command command) {
  const std::array<Command, 6> commands = {RunNode,       CreateCluster, AddMachine,
                                           RemoveMachine, ResizeCluster, ShowCluster};
  return std::ranges::count(commands, command) > 0;
}

inline bool IsServer(Command command) {
  return command == Serve || command == RunCoordinator || command == RunMNode ||
         command == RunStore;
}

absl::Status Drain(Invocation& invocation);
absl::Status Upgrade(Invocation& invocation);
absl::Status Spread(Invocation& invocation);
absl::Status ShowTop(Invocation& invocation);
absl::Status Migrate(Invocation& invocation);
absl::Status Pin(Invocation& invocation);
absl::Status Rebalance(Invocation& invocation);
absl::Status RecordTrace(Invocation& invocation);
absl::Status ReplayTrace(Invocation& invocation);
absl::Status ShowLoad(Invocation& invocation);
absl::Status Unpin(Invocation& invocation);
absl::Status Resize(Invocation& invocation);

absl::Status Mount(Invocation& invocation);
absl::Status Bench(Invocation& invocation);
absl::Status ImportTree(Invocation& invocation);
absl::Status ExportTree(Invocation& invocation);

absl::Status ArchiveTree(Invocation& invocation);
absl::Status Warm(Invocation& invocation);
// These stand in for Restore, List and Concatenate when those are given an archive.
absl::Status RestoreFromArchive(Invocation& invocation);
absl::Status ListArchive(Invocation& invocation);
absl::Status ConcatenateFromArchive(Invocation& invocation);
absl::Status CollectInArchive(Invocation& invocation);

absl::Status ChangeMode(Invocation& invocation);
absl::Status ChangeOwner(Invocation& invocation);
absl::Status Concatenate(Invocation& invocation);
absl::Status Copy(Invocation& invocation);
absl::Status MakeDirectory(Invocation& invocation);
absl::Status MakeLink(Invocation& invocation);
absl::Status MovePath(Invocation& invocation);
absl::Status Remove(Invocation& invocation);

absl::Status CloneTree(Invocation& invocation);
absl::Status CreateSnapshot(Invocation& invocation);
absl::Status DeleteSnapshots(Invocation& invocation);
absl::Status DiffSnapshots(Invocation& invocation);
absl::Status ListSnapshots(Invocation& invocation);
absl::Status ScheduleSnapshots(Invocation& invocation);

absl::Status DiskUsage(Invocation& invocation);
absl::Status Find(Invocation& invocation);
absl::Status List(Invocation& invocation);
absl::Status ShowTree(Invocation& invocation);
absl::Status Stat(Invocation& invocation);

absl::Status CompletePath(Invocation& invocation);
absl::Status PrintCompletionScript(Invocation& invocation);

// Whether the command's paths may be patterns.
inline bool TakesPatterns(Command command) {
  const std::array<Command, 13> commands = {List,      Stat, Concatenate, Copy,       MovePath,
                                            Remove,    Find, ShowTree,    ChangeMode, ChangeOwner,
                                            DiskUsage, Warm, MakeLink};
  return std::ranges::count(commands, command) > 0;
}

absl::Status AddException(Invocation& invocation);
absl::Status DiskFree(Invocation& invocation);
absl::Status Doctor(Invocation& invocation);
absl::Status RemoveException(Invocation& invocation);
absl::Status ShowStatus(Invocation& invocation);

absl::Status Backup(Invocation& invocation);
absl::Status CollectGarbage(Invocation& invocation);
absl::Status Fsck(Invocation& invocation);
absl::Status Restore(Invocation& invocation);

absl::Status CreateToken(Invocation& invocation);
absl::Status MakeCertificates(Invocation& invocation);
absl::Status RevokeToken(Invocation& invocation);
absl::Status ShowToken(Invocation& invocation);

absl::Status RemoveQuota(Invocation& invocation);
absl::Status SetQuota(Invocation& invocation);
absl::Status ShowQuotas(Invocation& invocation);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_COMMANDS_H_
