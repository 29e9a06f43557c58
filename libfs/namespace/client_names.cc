// Making, moving and removing names.
#include <algorithm>
#include <map>
#include <utility>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/rules/catalog.h"
#include "kestrelfs/client.h"
#include "libfs/file/background.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/client_list.h"
#include "libfs/namespace/file_info.h"
#include "libfs/namespace/path_error.h"
#include "libfs/namespace/tree_client.h"

namespace kestrelfs {

namespace {

void AddMkdir(libfs::Batch& batch, std::string_view path, uint32_t mode) {
  batch.SetMode(mode, /*apply_umask=*/true, *batch.Add(path).mutable_mkdir()->mutable_mode());
}

absl::StatusOr<FileInfo> RunForInfo(const libfs::Context& context, libfs::Batch& batch) {
  batch.Run();
  KFS_RETURN_IF_ERROR(batch.status(0));
  return libfs::InfoOf(context, *batch.result(0));
}

// What another client has already removed is no failure.
absl::Status FirstFailureToRemove(const std::vector<absl::Status>& statuses) {
  for (const absl::Status& status : statuses) {
    if (ErrorNumber(status) != ENOENT) KFS_RETURN_IF_ERROR(status);
  }
  return absl::OkStatus();
}

// Gives its inode.
absl::StatusOr<uint64_t> CheckRemovableTree(const Client& client, std::string_view path) {
  // Linux would refuse each of these only once the directory had been emptied.
  const std::string_view name = LastName(path);
  if (name == "." || name == "..")
    return libfs::About(path, Error(EINVAL, "refusing to remove '.' or '..'"));
  KFS_ASSIGN_OR_RETURN(const FileInfo info,
                       client.Lstat(name.empty() ? path : JoinPath(ParentPath(path), name)));
  if (info.inode == kRootId) return libfs::About(path, Error(EBUSY, "refusing to remove the root"));
  if (!info.is_directory()) return libfs::About(path, Error(ENOTDIR));
  if (info.snapshot != 0 || info.inode == kSnapshotsId)
    return libfs::About(path, rules::SnapshotsAreReadOnly());
  return info.inode;
}

}  // namespace

absl::Status Client::Mkdir(std::string_view path, uint32_t mode) const {
  return libfs::RunOne(*context_, [&](libfs::Batch& batch) { AddMkdir(batch, path, mode); });
}

std::vector<absl::Status> Client::MkdirMany(std::span<const std::string> paths,
                                            uint32_t mode) const {
  return libfs::RunMany(*context_, paths.size(),
                        [&](libfs::Batch& batch, size_t i) { AddMkdir(batch, paths[i], mode); });
}

absl::Status Client::MakeDirs(std::string_view path, uint32_t mode) const {
  absl::Status status = Mkdir(path, mode);
  if (ErrorNumber(status) == ENOENT && !path.empty()) {
    KFS_RETURN_IF_ERROR(MakeDirs(ParentPath(path)));
    status = Mkdir(path, mode);
  }
  if (ErrorNumber(status) != EEXIST) return status;
  const absl::StatusOr<FileInfo> existing = Stat(path);
  return existing.ok() && existing->is_directory() ? absl::OkStatus() : status;
}

absl::Status Client::Unlink(std::string_view path) const {
  return libfs::RunOne(*context_, [&](libfs::Batch& batch) { batch.Add(path).mutable_unlink(); });
}

std::vector<absl::Status> Client::UnlinkMany(std::span<const std::string> paths) const {
  return libfs::RunMany(*context_, paths.size(), [&](libfs::Batch& batch, size_t i) {
    batch.Add(paths[i]).mutable_unlink();
  });
}

std::vector<absl::Status> Client::UnlinkUnchanged(std::span<const std::string> paths,
                                                  std::span<const Expectation> expected) const {
  if (paths.size() != expected.size())
    return {paths.size(), Error(EINVAL, "each path needs one expectation")};
  return libfs::RunMany(*context_, paths.size(), [&](libfs::Batch& batch, size_t i) {
    libfs::SetExpectation(expected[i], *batch.Add(paths[i]).mutable_unlink()->mutable_expected());
  });
}

absl::Status Client::Rmdir(std::string_view path) const {
  return libfs::RunOne(*context_,
                       [&](libfs::Batch& batch) { batch.AddForCoordinator(path).mutable_rmdir(); });
}

absl::Status Client::RemoveTree(std::string_view path) const {
  KFS_ASSIGN_OR_RETURN(const uint64_t top, CheckRemovableTree(*this, path));
  const libfs::TreeClient tree(*this, std::string(path));
  std::vector<std::string> files;
  // One batch is prepared and sent while the MNodes commit another.
  libfs::BackgroundQueue<absl::Status> unlinking;
  auto unlink_files = [&](size_t leave_running) {
    if (!files.empty())
      unlinking.Push([&tree, batch = std::exchange(files, {})] {
        return FirstFailureToRemove(tree.UnlinkMany(batch));
      });
    while (unlinking.size() > leave_running) KFS_RETURN_IF_ERROR(unlinking.Pop());
    return absl::OkStatus();
  };
  std::map<size_t, std::vector<std::string>, std::greater<>> by_depth;
  KFS_RETURN_IF_ERROR(libfs::WalkUnlinking(
      *context_, path, top, [&](const std::string& directory, std::span<const DirEntry> entries) {
        for (const DirEntry& entry : entries) {
          std::string child = JoinPath(directory, entry.name);
          const size_t depth = std::count(child.begin(), child.end(), '/');
          (S_ISDIR(entry.type) ? by_depth[depth] : files).push_back(std::move(child));
        }
        return files.size() >= kBatchWindow ? unlink_files(2) : absl::OkStatus();
      }));
  KFS_RETURN_IF_ERROR(unlink_files(0));
  for (const auto& [depth, directories] : by_depth)
    KFS_RETURN_IF_ERROR(FirstFailureToRemove(tree.RmdirMany(directories)));
  return Rmdir(path);
}

absl::Status Client::Rename(std::string_view from, std::string_view to,
                            const RenameOptions& options) const {
  return libfs::RunOne(*context_, [&](libfs::Batch& batch) {
    v1::RenameOp& rename = *batch.Add(from).mutable_rename();
    rename.set_new_path(libfs::Bounded(to));
    rename.set_no_replace(options.no_replace);
    if (!context_->base()) return;
    libfs::SetHandle(options.new_base.value_or(*context_->base()), *rename.mutable_new_base());
    rename.mutable_new_base()->set_path(libfs::Bounded(options.new_base_path));
  });
}

absl::StatusOr<FileInfo> Client::Link(std::string_view from, std::string_view to,
                                      const LinkOptions& options) const {
  libfs::Batch batch(*context_);
  v1::LinkOp& link = *batch.AddForCoordinator(from).mutable_link();
  link.set_new_path(libfs::Bounded(to));
  link.set_follow(options.follow_symlinks);
  if (context_->base())
    libfs::SetHandle(options.new_base.value_or(*context_->base()), *link.mutable_new_base());
  return RunForInfo(*context_, batch);
}

absl::StatusOr<FileInfo> Client::MakeNode(std::string_view path, const NewNode& node) const {
  libfs::Batch batch(*context_);
  const uint32_t type = node.mode & S_IFMT;
  if (type == S_IFDIR) {
    v1::MkdirOp& mkdir = *batch.Add(path).mutable_mkdir();
    batch.SetMode(node.mode, /*apply_umask=*/true, *mkdir.mutable_mode());
    mkdir.set_content_tag(libfs::Bounded(node.content_tag));
  } else if (type == S_IFLNK) {
    batch.Add(path).mutable_symlink()->set_target(libfs::Bounded(node.link_target));
  } else {
    v1::MknodOp& mknod = *batch.Add(path).mutable_mknod();
    mknod.set_type(type == 0 ? S_IFREG : type);
    mknod.set_rdev(node.rdev);
    batch.SetMode(node.mode, /*apply_umask=*/true, *mknod.mutable_mode());
  }
  KFS_ASSIGN_OR_RETURN(FileInfo info, RunForInfo(*context_, batch));
  if (info.is_directory()) {
    info.nlink = 2;
    info.totals.emplace();
  }
  return info;
}

absl::Status Client::Symlink(std::string_view target, std::string_view path) const {
  return libfs::RunOne(*context_, [&](libfs::Batch& batch) {
    batch.Add(path).mutable_symlink()->set_target(libfs::Bounded(target));
  });
}

std::vector<absl::Status> Client::SymlinkMany(std::span<const std::string> targets,
                                              std::span<const std::string> paths) const {
  if (targets.size() != paths.size())
    return {paths.size(), Error(EINVAL, "each path needs one target")};
  return libfs::RunMany(*context_, paths.size(), [&](libfs::Batch& batch, size_t i) {
    batch.Add(paths[i]).mutable_symlink()->set_target(libfs::Bounded(targets[i]));
  });
}

absl::StatusOr<std::string> Client::ReadLink(std::string_view path) const {
  libfs::Batch batch(*context_);
  batch.Add(path).mutable_stat()->set_no_follow(true);
  batch.Run();
  KFS_RETURN_IF_ERROR(batch.status(0));
  const v1::Inode& inode = batch.result(0)->inode();
  if (!S_ISLNK(inode.mode())) return libfs::About(path, Error(EINVAL));
  return inode.link_target();
}

}  // namespace kestrelfs
