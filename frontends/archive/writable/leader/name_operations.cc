// The operations on a directory's names. Whoever asks has checked the permissions.
#include <sys/stat.h>

#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "frontends/archive/tables/pieces.h"
#include "frontends/archive/writable/attributes.h"
#include "frontends/archive/writable/leader/draft.h"

namespace kestrelfs::archive::live {

namespace {

using Target = Directory::Target;

// An inode with a name, and the table that it lives in.
struct Named {
  LedDirectory* home = nullptr;
  const Entry* inode = nullptr;

  bool is_directory() const { return S_ISDIR(inode->mode()); }
};

absl::StatusOr<Named> Reach(Draft& draft, const Target& target) {
  KFS_ASSIGN_OR_RETURN(LedDirectory* const home, draft.Need(target.home));
  const Entry* const inode = home->table.FindInode(target.inode);
  if (inode == nullptr) return Error(EIO, "the archive is damaged: a name leads to no inode");
  return Named{home, inode};
}

void Describe(const Draft& draft, const Target& target, Found& found) {
  found.set_inode(target.inode);
  found.set_home(target.home);
  found.set_type(target.type);
  const LedDirectory* const home = draft.Peek(target.home);
  if (home == nullptr || home->leases.IsBeingWritten(target.inode)) return;
  if (const Entry* const inode = home->table.FindInode(target.inode))
    CopyAttributes(*inode, *found.mutable_entry());
}

absl::Status CheckRoomFor(const Directory& table, const std::string& name) {
  KFS_RETURN_IF_ERROR(CheckName(name));
  if (table.removed()) return Error(ENOENT);
  if (table.FindName(name) != nullptr) return Error(EEXIST);
  if (table.names().size() >= kMaxNamesInArchiveDirectory)
    return Error(ENOSPC,
                 Cat("a directory of an archive holds ", kMaxNamesInArchiveDirectory, " names"));
  return absl::OkStatus();
}

void AddName(Draft& draft, const std::string& text, uint64_t home, const Entry& inode) {
  Entry& own = draft.AlterNames(draft.directory);
  if (S_ISDIR(inode.mode())) own.set_links(own.links() + 1);
  Edit::Name& name = *draft.EditOf(draft.directory).add_names();
  name.set_name(text);
  name.set_inode(inode.inode());
  name.set_type(inode.mode() & S_IFMT);
  name.set_home(home);
  draft.Answer(home, inode);
}

void DropName(Draft& draft, LedDirectory& from, const std::string& name, const Named& named) {
  Entry& own = draft.AlterNames(from);
  if (named.is_directory()) own.set_links(own.links() - 1);
  draft.EditOf(from).add_removed_names(name);
}

// Takes a name away, and with the last one the inode, unless that is open.
absl::Status Unlink(Draft& draft, const std::string& name, const Named& victim) {
  if (victim.is_directory() && !victim.home->table.names().empty()) return Error(ENOTEMPTY);
  DropName(draft, draft.directory, name, victim);
  const uint32_t links = victim.is_directory() ? 0 : victim.inode->links() - 1;
  if (links == 0 && !victim.is_directory() && !victim.home->leases.IsOpen(victim.inode->inode())) {
    draft.EditOf(*victim.home).add_deleted_inodes(victim.inode->inode());
  } else {
    draft.Alter(*victim.home, *victim.inode).set_links(links);
  }
  return absl::OkStatus();
}

absl::Status LookUpName(Draft& draft, const std::string& name) {
  if (name.size() > kMaxNameBytes) return Error(ENAMETOOLONG);
  const Target* const target = draft.directory.table.FindName(name);
  if (target == nullptr) return Error(ENOENT);
  Describe(draft, *target, *draft.reply.mutable_found());
  return absl::OkStatus();
}

absl::Status ListNames(Draft& draft, const Request::List& list) {
  const Directory& table = draft.directory.table;
  draft.reply.set_parent(table.parent());
  size_t bytes = 0;
  for (auto next = table.names().upper_bound(list.after());
       next != table.names().end() && bytes < kMaxLoadBytes &&
       static_cast<size_t>(draft.reply.listed_size()) < list.count();
       ++next) {
    Found& found = *draft.reply.add_listed();
    found.set_name(next->first);
    Describe(draft, next->second, found);
    bytes += found.ByteSizeLong();
  }
  return absl::OkStatus();
}

absl::Status MakeInode(Draft& draft, const Request::Make& make) {
  const Directory& table = draft.directory.table;
  KFS_RETURN_IF_ERROR(CheckRoomFor(table, make.name()));
  KFS_ASSIGN_OR_RETURN(const uint64_t id, draft.NewInode());
  const Entry& wanted = make.entry();
  const bool is_directory = S_ISDIR(wanted.mode());
  Edit& edit = is_directory ? *draft.change().add_edits() : draft.EditOf(draft.directory);
  if (is_directory) {
    edit.set_directory(id);
    edit.set_parent(table.id());
  }
  Entry& inode = *edit.add_inodes();
  inode.set_inode(id);
  inode.set_version(id);
  inode.set_links(is_directory ? 2 : 1);
  inode.set_mode(wanted.mode());
  inode.set_uid(wanted.uid());
  inode.set_gid(wanted.gid());
  inode.set_rdev(wanted.rdev());
  if (S_ISLNK(wanted.mode())) {
    KFS_RETURN_IF_ERROR(CheckPath(wanted.link_target()));
    inode.set_link_target(wanted.link_target());
    inode.set_size(wanted.link_target().size());
  }
  inode.set_atime_ns(draft.now);
  inode.set_mtime_ns(draft.now);
  inode.set_ctime_ns(draft.now);
  Inherit(*table.FindInode(table.id()), make.umask(), inode);
  AddName(draft, make.name(), edit.directory(), inode);
  return absl::OkStatus();
}

absl::Status LinkInode(Draft& draft, const Request::Link& link) {
  KFS_RETURN_IF_ERROR(CheckRoomFor(draft.directory.table, link.name()));
  KFS_ASSIGN_OR_RETURN(const LedDirectory* const home, draft.Need(link.home()));
  const Entry* const inode = home->table.FindInode(draft.request.inode());
  if (inode == nullptr) return Error(ESTALE);
  if (S_ISDIR(inode->mode())) return Error(EPERM);
  if (inode->links() == 0) return Error(ENOENT);
  if (inode->links() >= kMaxLinks) return Error(EMLINK);
  // The answer has the file's size, which its writer may not have sent yet.
  KFS_RETURN_IF_ERROR(draft.Peek(link.home())
                          ->leases.Check(inode->inode(), draft.request.from(),
                                         /*exclusive=*/false, *draft.reply.mutable_holders()));
  Entry& linked = draft.Alter(*home, *inode);
  linked.set_links(inode->links() + 1);
  AddName(draft, link.name(), link.home(), linked);
  return absl::OkStatus();
}

// The caller's permission checks were for that one.
absl::Status CheckVictim(const Request& request, const Target* target) {
  if (!request.has_victim() || request.victim() == (target == nullptr ? 0 : target->inode))
    return absl::OkStatus();
  return Error(ESTALE, "another writer has replaced the file");
}

absl::Status RemoveName(Draft& draft, const Request::Remove& remove) {
  KFS_RETURN_IF_ERROR(CheckName(remove.name()));
  const Target* const target = draft.directory.table.FindName(remove.name());
  if (target == nullptr) return Error(ENOENT);
  KFS_RETURN_IF_ERROR(CheckVictim(draft.request, target));
  if (S_ISDIR(target->type) != remove.directory())
    return Error(remove.directory() ? ENOTDIR : EISDIR);
  KFS_ASSIGN_OR_RETURN(const Named victim, Reach(draft, *target));
  return Unlink(draft, remove.name(), victim);
}

// It leads each directory on the way up, so none of them moves meanwhile, or by a change that a
// crash could still undo.
absl::Status CheckNotBelow(Draft& draft, uint64_t moved, uint64_t old_parent) {
  size_t depth = 0;
  for (uint64_t at = draft.directory.table.id(); at != kRootId && at != old_parent; ++depth) {
    if (at == moved) return Error(EINVAL, "a directory cannot move into itself");
    if (depth > kMaxPathBytes) return Error(ELOOP);
    KFS_ASSIGN_OR_RETURN(const LedDirectory* const above, draft.Need(at));
    at = above->table.parent();
  }
  return absl::OkStatus();
}

// Gives the table in which the renamed inode is to live.
uint64_t Rehouse(Draft& draft, const Named& moved) {
  const uint64_t destination = draft.directory.table.id();
  const uint64_t home = moved.home->table.id();
  const Entry& inode = *moved.inode;
  if (moved.is_directory()) draft.EditOf(*moved.home).set_parent(destination);
  if (moved.is_directory() || home == destination || inode.links() > 1 ||
      moved.home->leases.IsOpen(inode.inode())) {
    draft.Alter(*moved.home, inode);
    return home;
  }
  *draft.Alter(draft.directory, inode).mutable_pieces() = inode.pieces();
  draft.EditOf(*moved.home).add_moved_inodes(inode.inode());
  return destination;
}

absl::Status RenameName(Draft& draft, const Request::Rename& rename) {
  const Directory& table = draft.directory.table;
  KFS_RETURN_IF_ERROR(CheckName(rename.from_name()));
  KFS_ASSIGN_OR_RETURN(LedDirectory* const from, draft.Need(rename.from_directory()));
  const Target* const source = from->table.FindName(rename.from_name());
  if (source == nullptr) return Error(ENOENT);
  const Target* const target = table.FindName(rename.name());
  KFS_RETURN_IF_ERROR(CheckVictim(draft.request, target));
  if (target == nullptr || rename.no_replace())
    KFS_RETURN_IF_ERROR(CheckRoomFor(table, rename.name()));
  KFS_ASSIGN_OR_RETURN(const Named moved, Reach(draft, *source));
  if (target != nullptr && target->inode == source->inode) {
    draft.Answer(source->home, *moved.inode);
    return absl::OkStatus();
  }
  if (moved.is_directory())
    KFS_RETURN_IF_ERROR(CheckNotBelow(draft, source->inode, from->table.id()));
  if (target != nullptr) {
    if (S_ISDIR(target->type) != moved.is_directory())
      return Error(moved.is_directory() ? ENOTDIR : EISDIR);
    KFS_ASSIGN_OR_RETURN(const Named victim, Reach(draft, *target));
    KFS_RETURN_IF_ERROR(Unlink(draft, rename.name(), victim));
  }
  DropName(draft, *from, rename.from_name(), moved);
  AddName(draft, rename.name(), Rehouse(draft, moved), *moved.inode);
  return absl::OkStatus();
}

}  // namespace

absl::Status RunOperation(Draft& draft) {
  const Request& request = draft.request;
  switch (request.op_case()) {
    case Request::kLookup:
      return LookUpName(draft, request.lookup().name());
    case Request::kList:
      return ListNames(draft, request.list());
    case Request::kMake:
      return MakeInode(draft, request.make());
    case Request::kLink:
      return LinkInode(draft, request.link());
    case Request::kRemove:
      return RemoveName(draft, request.remove());
    case Request::kRename:
      return RenameName(draft, request.rename());
    default:
      return RunInodeOperation(draft);
  }
}

}  // namespace kestrelfs::archive::live
