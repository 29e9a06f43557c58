#include "frontends/archive/writable/leader/draft.h"

#include <sys/stat.h>

#include "common/base/status.h"
#include "frontends/archive/tables/pieces.h"

namespace kestrelfs::archive::live {

absl::StatusOr<LedDirectory*> Draft::Need(uint64_t id) {
  if (LedDirectory* const found = find_(id)) return found;
  needed_ = id;
  return Error(kNotLeader);
}

absl::StatusOr<uint64_t> Draft::NewInode() {
  if (CreatorOf(next_inode_) != journal.writer())
    return Error(ENOSPC, "this mount has used up its inode numbers; mount the archive again");
  return next_inode_++;
}

Edit& Draft::EditOf(const LedDirectory& home) {
  for (Edit& edit : *change_.mutable_edits()) {
    if (edit.directory() == home.table.id()) return edit;
  }
  Edit& edit = *change_.add_edits();
  edit.set_directory(home.table.id());
  return edit;
}

Entry& Draft::Alter(const LedDirectory& home, const Entry& inode) {
  Edit& edit = EditOf(home);
  for (Entry& altered : *edit.mutable_inodes()) {
    if (altered.inode() == inode.inode()) return altered;
  }
  Entry& altered = *edit.add_inodes();
  CopyAttributes(inode, altered);
  altered.set_ctime_ns(now);
  return altered;
}

Entry& Draft::AlterNames(const LedDirectory& of) {
  Entry& own = Alter(of, *of.table.FindInode(of.table.id()));
  own.set_mtime_ns(now);
  return own;
}

void Draft::Answer(uint64_t home, const Entry& inode) {
  Found& found = *reply.mutable_found();
  found.set_inode(inode.inode());
  found.set_home(home);
  found.set_type(inode.mode() & S_IFMT);
  CopyAttributes(inode, *found.mutable_entry());
}

}  // namespace kestrelfs::archive::live
