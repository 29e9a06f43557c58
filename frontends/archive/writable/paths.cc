#include "frontends/archive/writable/paths.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <deque>
#include <optional>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "frontends/archive/writable/attributes.h"
#include "frontends/archive/writable/permissions.h"

namespace kestrelfs::archive::live {

// Shows WalkPath the tables, during one walk.
class Paths::Source final : public DirectorySource {
 public:
  explicit Source(Paths& paths) : paths_(paths) {}

  absl::Status Find(KeyView key, DirectorySource::Found& found) override {
    KFS_ASSIGN_OR_RETURN(live::Found one, paths_.LookUp(key, /*may_be_remembered=*/true));
    found.node = NodeOf(one.entry());
    if (S_ISLNK(one.type())) found.link_target = targets_.emplace_back(one.entry().link_target());
    return absl::OkStatus();
  }

  std::string_view KnownLink(KeyView key) override {
    const absl::StatusOr<live::Found>& one = Last(key);
    return one.ok() ? targets_.emplace_back(one->entry().link_target()) : std::string_view();
  }

  // As it is now.
  const absl::StatusOr<live::Found>& Last(KeyView key) {
    const Key wanted(key.parent, key.name);
    if (std::exchange(last_key_, wanted) != wanted)
      last_ = paths_.LookUp(key, /*may_be_remembered=*/false);
    return last_;
  }

 private:
  Paths& paths_;
  std::deque<std::string> targets_;
  std::optional<Key> last_key_;
  absl::StatusOr<live::Found> last_;
};

absl::StatusOr<Found> Paths::LookUp(KeyView key, bool may_be_remembered) {
  Key own(key.parent, key.name);
  const Instant now = Now();
  MutexLock lock(mutex_);
  const auto known = remembered_.find(own);
  if (may_be_remembered && known != remembered_.end() && now < known->second.until)
    return known->second.found;
  if (known != remembered_.end()) remembered_.erase(known);
  const uint64_t forgotten = forgotten_;
  lock.Unlock();
  absl::StatusOr<Found> found =
      key.parent == 0 ? system_.Get({kRootId, kRootId}) : system_.Lookup(key.parent, key.name);
  if (ErrorNumber(found.status()) == ESTALE) return Error(ENOENT);
  lock.Lock();
  if (remembered_.size() >= kMaxRememberedPaths) remembered_.clear();
  if (found.ok() && S_ISDIR(found->type()) && forgotten == forgotten_)
    remembered_[std::move(own)] = {*found, now + cache_time_};
  return found;
}

void Paths::Forget() {
  const MutexLock lock(mutex_);
  remembered_.clear();
  ++forgotten_;
}

absl::StatusOr<Paths::End> Paths::Walk(const User& user, std::string_view path, Follow follow) {
  KFS_RETURN_IF_ERROR(CheckPath(path));
  const std::string full =
      system_.inner_path() == "/" ? std::string(path) : Cat(system_.inner_path(), "/", path);
  Source source(*this);
  Walked walked;
  KFS_RETURN_IF_ERROR(WalkPath(full, user.caller, follow, source, walked));
  End end{
      walked.directory(),     std::string(walked.key.name), walked.last, walked.trailing_slash, {},
      source.Last(walked.key)};
  for (const Walked::Step& step : walked.chain) end.ancestors.push_back(step.node.id);
  return end;
}

absl::StatusOr<Found> Paths::Stat(const User& user, std::string_view path, bool follow_symlinks) {
  KFS_ASSIGN_OR_RETURN(End end,
                       Walk(user, path, follow_symlinks ? Follow::kAlways : Follow::kIfSlash));
  if (end.found.ok() && end.trailing_slash && !S_ISDIR(end.found->type())) return Error(ENOTDIR);
  return std::move(end.found);
}

absl::StatusOr<std::vector<Found>> Paths::List(const User& user, std::string_view path) {
  KFS_ASSIGN_OR_RETURN(const Found directory, Stat(user, path, /*follow_symlinks=*/true));
  if (!S_ISDIR(directory.type())) return Error(ENOTDIR);
  KFS_RETURN_IF_ERROR(CheckAccess(user.caller, NodeOf(directory.entry()), R_OK));
  for (std::vector<Found> all;;) {
    KFS_ASSIGN_OR_RETURN(
        Reply page,
        system_.List(directory.inode(), all.empty() ? "" : all.back().name(), kBatchWindow));
    if (page.listed().empty()) return all;
    for (Found& found : *page.mutable_listed()) {
      found.clear_entry();
      all.push_back(std::move(found));
    }
  }
}

absl::StatusOr<Paths::End> Paths::WalkToNew(const User& user, std::string_view path,
                                            bool is_directory) {
  KFS_ASSIGN_OR_RETURN(End end, Walk(user, path, Follow::kNever));
  if (end.found.ok()) return Error(EEXIST);
  if (ErrorNumber(end.found.status()) != ENOENT || (end.trailing_slash && !is_directory))
    return end.found.status();
  return end;
}

absl::StatusOr<Found> Paths::Create(const User& user, const End& end, Entry entry) {
  KFS_RETURN_IF_ERROR(CheckCreate(user.caller, end.directory));
  KFS_RETURN_IF_ERROR(PrepareNew(user.caller, end.directory, entry));
  Request::Make make;
  make.set_name(end.name);
  make.set_umask(user.umask);
  *make.mutable_entry() = std::move(entry);
  return system_.Make(end.directory.id, std::move(make));
}

absl::Status Paths::Make(const User& user, std::string_view path, const Entry& entry) {
  if (S_ISLNK(entry.mode())) KFS_RETURN_IF_ERROR(CheckPath(entry.link_target()));
  KFS_ASSIGN_OR_RETURN(const End end, WalkToNew(user, path, S_ISDIR(entry.mode())));
  return Create(user, end, entry).status();
}

absl::Status Paths::Link(const User& user, std::string_view from, std::string_view to,
                         bool follow_symlinks) {
  KFS_ASSIGN_OR_RETURN(const Found file, Stat(user, from, follow_symlinks));
  KFS_ASSIGN_OR_RETURN(const End end, WalkToNew(user, to, /*is_directory=*/false));
  KFS_RETURN_IF_ERROR(CheckLink(user.caller, file.entry()));
  KFS_RETURN_IF_ERROR(CheckCreate(user.caller, end.directory));
  return system_.Link(PlaceOf(file), end.directory.id, end.name).status();
}

absl::Status Paths::Remove(const User& user, std::string_view path, bool is_directory) {
  KFS_ASSIGN_OR_RETURN(const End end, Walk(user, path, Follow::kNever));
  if (end.last != Walked::Last::kName) {
    if (!is_directory) return Error(EISDIR);
    return Error(end.last == Walked::Last::kDot      ? EINVAL
                 : end.last == Walked::Last::kDotDot ? ENOTEMPTY
                                                     : EBUSY);
  }
  KFS_RETURN_IF_ERROR(end.found.status());
  if (end.trailing_slash && !is_directory)
    return Error(S_ISDIR(end.found->type()) ? EISDIR : ENOTDIR);
  KFS_RETURN_IF_ERROR(
      CheckDelete(user.caller, end.directory, NodeOf(end.found->entry()), is_directory));
  absl::Status removed =
      system_.Remove(end.directory.id, end.name, is_directory, end.found->inode());
  if (is_directory) Forget();
  return removed;
}

absl::Status Paths::Rename(const User& user, std::string_view from, std::string_view to,
                           bool no_replace) {
  KFS_ASSIGN_OR_RETURN(const End source, Walk(user, from, Follow::kNever));
  KFS_ASSIGN_OR_RETURN(const End target, Walk(user, to, Follow::kNever));
  if (source.last != Walked::Last::kName || target.last != Walked::Last::kName) return Error(EBUSY);
  KFS_RETURN_IF_ERROR(source.found.status());
  const bool replaces = target.found.ok();
  if (ErrorNumber(target.found.status()) != ENOENT) KFS_RETURN_IF_ERROR(target.found.status());
  if (replaces && no_replace) return Error(EEXIST);
  const Node moved = NodeOf(source.found->entry());
  const bool is_directory = S_ISDIR(moved.mode);
  if (!is_directory && (source.trailing_slash || target.trailing_slash)) return Error(ENOTDIR);
  if (std::ranges::count(target.ancestors, moved.id) > 0) return Error(EINVAL);
  if (replaces && std::ranges::count(source.ancestors, target.found->inode()) > 0)
    return Error(ENOTEMPTY);
  if (replaces && target.found->inode() == moved.id) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(CheckDelete(user.caller, source.directory, moved, is_directory));
  KFS_RETURN_IF_ERROR(replaces ? CheckDelete(user.caller, target.directory,
                                             NodeOf(target.found->entry()), is_directory)
                               : CheckCreate(user.caller, target.directory));
  if (is_directory && source.directory.id != target.directory.id)
    KFS_RETURN_IF_ERROR(CheckAccess(user.caller, moved, W_OK));
  Request::Rename rename;
  rename.set_from_directory(source.directory.id);
  rename.set_from_name(source.name);
  rename.set_name(target.name);
  rename.set_no_replace(no_replace);
  absl::Status renamed =
      system_.Rename(target.directory.id, std::move(rename), replaces ? target.found->inode() : 0)
          .status();
  if (is_directory) Forget();
  return renamed;
}

absl::Status Paths::Set(const User& user, std::string_view path, bool follow_symlinks,
                        Request::Set set, bool touch) {
  KFS_ASSIGN_OR_RETURN(const Found found, Stat(user, path, follow_symlinks));
  KFS_RETURN_IF_ERROR(PrepareSet(user.caller, found.entry(), touch, set));
  absl::Status changed = system_.Set(PlaceOf(found), std::move(set)).status();
  if (S_ISDIR(found.type())) Forget();
  return changed;
}

absl::StatusOr<std::string> Paths::GetXattr(const User& user, std::string_view path,
                                            bool follow_symlinks, std::string_view name) {
  KFS_ASSIGN_OR_RETURN(const Found found, Stat(user, path, follow_symlinks));
  KFS_RETURN_IF_ERROR(CheckXattrUse(user.caller, found.entry(), name, R_OK));
  const std::string* const value = FindXattr(found.entry(), name);
  if (value == nullptr) return Error(ENODATA);
  return *value;
}

absl::StatusOr<std::pair<Found, std::shared_ptr<OpenFile>>> Paths::Open(const User& user,
                                                                        std::string_view path,
                                                                        int flags, uint32_t mode) {
  const bool creates = (flags & O_CREAT) != 0;
  const bool only_new = creates && (flags & O_EXCL) != 0;
  const bool follows = (flags & O_NOFOLLOW) == 0 && !only_new;
  KFS_ASSIGN_OR_RETURN(End end, Walk(user, path,
                                     creates ? (follows ? Follow::kUnlessSlash : Follow::kNever)
                                             : (follows ? Follow::kAlways : Follow::kIfSlash)));
  if (creates && end.trailing_slash && end.last == Walked::Last::kName) return Error(EISDIR);
  if (only_new && end.found.ok()) return Error(EEXIST);
  bool made = creates && ErrorNumber(end.found.status()) == ENOENT;
  if (made) {
    Entry entry;
    entry.set_mode(S_IFREG | (mode & ALLPERMS));
    end.found = Create(user, end, std::move(entry));
    made = only_new || ErrorNumber(end.found.status()) != EEXIST;
    if (!made) end.found = system_.Lookup(end.directory.id, end.name);  // Another has come first.
  }
  KFS_ASSIGN_OR_RETURN(Found found, std::move(end.found));
  if (!made)
    KFS_RETURN_IF_ERROR(
        CheckOpen(user.caller, found.entry(), flags | (end.trailing_slash ? O_DIRECTORY : 0)));
  if (S_ISDIR(found.type())) return std::pair(std::move(found), std::shared_ptr<OpenFile>());
  const bool writes = (flags & O_ACCMODE) != O_RDONLY;
  Request::Set set;
  if (!made && (flags & O_TRUNC) != 0) set.set_size(0);
  if (set.has_size()) DropPrivileges(user.caller, found.entry(), set);
  if (set.has_size()) KFS_RETURN_IF_ERROR(system_.Set(PlaceOf(found), std::move(set)).status());
  std::shared_ptr<OpenFile> file = system_.FileAt(PlaceOf(found));
  KFS_RETURN_IF_ERROR(file->Open(writes).status());
  return std::pair(std::move(found), std::move(file));
}

absl::Status Paths::PrepareToWrite(const User& user, Place place) {
  if (user.caller.is_root()) return absl::OkStatus();
  KFS_ASSIGN_OR_RETURN(const Found found, system_.Get(place));
  Request::Set set;
  DropPrivileges(user.caller, found.entry(), set);
  return set.has_mode() ? system_.Set(place, std::move(set)).status() : absl::OkStatus();
}

}  // namespace kestrelfs::archive::live
