#include "tools/transfer/directories.h"

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/strings.h"
#include "libfs/namespace/path_error.h"
#include "tools/transfer/path_resolver.h"
#include "tools/transfer/xattrs.h"

namespace kestrelfs::transfer {

namespace {

size_t DepthOf(std::string_view path) { return std::count(path.begin(), path.end(), '/'); }

}  // namespace

bool Directories::Knows(std::string_view path) const {
  return path.empty() || known_.contains(ToAbsl(path));
}

bool Directories::IsNew(std::string_view path) const {
  const auto found = known_.find(ToAbsl(path));
  return found != known_.end() && found->second.is_new;
}

bool Directories::HasDefaultAcl(std::string_view path) const {
  const auto found = known_.find(ToAbsl(path));
  return found != known_.end() && found->second.has_default_acl;
}

void Directories::Need(std::string_view path, const Entry* entry) {
  for (std::string_view above = path; !Knows(above); above = DirectoryOf(above)) {
    const bool described = entry != nullptr && above.size() == path.size();
    const uint32_t mode = described ? (entry->mode & ALLPERMS) | S_IRWXU : ACCESSPERMS;
    needed_[{DepthOf(above), mode}].emplace_back(above);
    known_.try_emplace(std::string(above));
  }
  if (entry == nullptr || path.empty()) return;
  Known& known = known_.at(ToAbsl(path));
  known.permissions = KeptPermissions(*entry);
  known.mtime_ns = entry->mtime_ns;
  known.xattrs = entry->xattrs;
  known.has_default_acl = transfer::HasDefaultAcl(*entry);
}

absl::Status Directories::Make() {
  if (options_.dry_run) needed_.clear();
  // The level stays listed until it is whole, so that nothing is written below a failed one.
  for (; !needed_.empty(); needed_.erase(needed_.begin())) {
    const auto& [kind, level] = *needed_.begin();
    std::vector<std::string> paths;
    for (const std::string& path : level) paths.push_back(JoinPath(destination_, path));
    const std::vector<absl::Status> made = client_.MkdirMany(paths, kind.second);
    std::vector<std::string> existing;
    for (size_t i = 0; i < level.size(); ++i) {
      if (ErrnoOf(made[i]) == EEXIST) {
        existing.push_back(std::move(paths[i]));
      } else {
        KFS_RETURN_IF_ERROR(made[i]);
        known_.at(level[i]).is_new = true;
      }
    }
    KFS_RETURN_IF_ERROR(Reuse(existing));
  }
  return absl::OkStatus();
}

absl::Status Directories::Reuse(const std::vector<std::string>& paths) const {
  const auto infos = client_.StatMany(paths, {.follow_symlinks = false});
  for (size_t i = 0; i < paths.size(); ++i) {
    KFS_RETURN_IF_ERROR(infos[i].status());
    if (!infos[i]->is_directory()) {
      if (!options_.mirror)
        return libfs::About(paths[i], Error(EEXIST, "it exists, and is not a directory"));
      KFS_RETURN_IF_ERROR(client_.Unlink(paths[i]));
      log_.NoteDeleted(paths[i]);
      KFS_RETURN_IF_ERROR(client_.Mkdir(paths[i]));
      continue;
    }
    if ((infos[i]->mode & S_IRWXU) != S_IRWXU)
      KFS_RETURN_IF_ERROR(client_.Chmod(paths[i], infos[i]->mode | S_IRWXU));
  }
  return absl::OkStatus();
}

absl::Status Directories::Finish() {
  if (options_.dry_run) return absl::OkStatus();
  // Deepest first, since a parent's mode may shut us out of its children.
  std::map<size_t, std::vector<const std::string*>, std::greater<>> levels;
  for (const auto& [path, known] : known_) {
    if (known.permissions) levels[DepthOf(path)].push_back(&path);
  }
  for (const auto& [depth, level] : levels) {
    for (size_t at = 0; at < level.size(); at += kBatchWindow) {
      KFS_RETURN_IF_ERROR(
          SetAttributes(std::span(level).subspan(at, std::min(kBatchWindow, level.size() - at))));
    }
  }
  return absl::OkStatus();
}

absl::Status Directories::SetAttributes(std::span<const std::string* const> paths) const {
  std::vector<std::string> full;
  std::vector<std::span<const Xattr>> xattrs;
  for (const std::string* path : paths) {
    full.push_back(JoinPath(destination_, *path));
    xattrs.emplace_back(known_.at(*path).xattrs);
  }
  KFS_RETURN_IF_ERROR(StoreXattrs(tree_, full, xattrs));
  const std::vector<absl::StatusOr<FileInfo>> infos = client_.StatMany(full);
  std::vector<AttributeChange> changes;
  for (size_t i = 0; i < paths.size(); ++i) {
    const Known& known = known_.at(*paths[i]);
    changes.push_back({.mode = known.permissions, .mtime_ns = known.mtime_ns});
    // A change of mode goes through the coordinator, and most directories need none.
    if (infos[i].ok() && known.permissions == (infos[i]->mode & ALLPERMS)) changes[i].mode.reset();
  }
  return FirstFailure(client_.SetAttributesMany(full, changes));
}

}  // namespace kestrelfs::transfer
