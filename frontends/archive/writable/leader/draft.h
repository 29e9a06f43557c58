#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_DRAFT_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_DRAFT_H_

#include "absl/functional/function_ref.h"
#include "frontends/archive/tables/directory.h"
#include "frontends/archive/writable/leader/file_leases.h"
#include "frontends/archive/writable/leader/journal.h"

namespace kestrelfs::archive::live {

// A directory as its leader's operations see it.
struct LedDirectory {
  Directory table;
  FileLeases leases;
  uint64_t sequence = 0;  // Of its last change.
};

// One call on a leader's tables, and the change that it makes. The tables stay as they are until
// the call has succeeded. It lives on the stack, under the leader's lock.
class Draft {
 public:
  // Gives null for a directory that is not led here.
  using Finder = absl::FunctionRef<LedDirectory*(uint64_t)>;

  Draft(const Request& request, Reply& reply, Journal& journal, LedDirectory& directory,
        Finder find, uint64_t& next_inode)
      : request(request),
        reply(reply),
        journal(journal),
        directory(directory),
        find_(find),
        next_inode_(next_inode) {}

  LedDirectory* Peek(uint64_t id) const { return find_(id); }
  // With kNotLeader, the call runs again once that directory too is led here.
  absl::StatusOr<LedDirectory*> Need(uint64_t id);
  uint64_t needed() const { return needed_; }

  absl::StatusOr<uint64_t> NewInode();
  Edit& EditOf(const LedDirectory& home);
  // The inode's attributes as they are to become, with a new ctime. Pieces may be added.
  Entry& Alter(const LedDirectory& home, const Entry& inode);
  // Those of a directory whose names change.
  Entry& AlterNames(const LedDirectory& of);
  Change& change() { return change_; }

  // Answers with an inode's place and attributes.
  void Answer(uint64_t home, const Entry& inode);

  const Request& request;
  Reply& reply;
  Journal& journal;
  LedDirectory& directory;  // The request's.
  const int64_t now = WallNanos();

 private:
  const Finder find_;
  uint64_t& next_inode_;
  uint64_t needed_ = 0;
  Change change_;
};

// Runs the draft's request. The second is for those that name an inode.
absl::Status RunOperation(Draft& draft);
absl::Status RunInodeOperation(Draft& draft);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_DRAFT_H_
