// Reading and changing attributes.
#include <algorithm>

#include "kestrelfs/client.h"
#include "libfs/batch.h"
#include "libfs/file_info.h"
#include "libfs/path_error.h"

namespace kestrelfs {

namespace {

struct Directory {
  size_t index;
  int64_t mtime_set_ns;
};

// Returns false if the shares were counted under different placements, and so do not add up.
absl::StatusOr<bool> AddShares(const libfs::Batch& batch, size_t first, uint32_t groups,
                               int64_t mtime_set_ns, FileInfo& info) {
  DirectoryTotals totals;
  int64_t changed_ns = 0;
  for (size_t i = first; i < first + groups; ++i) {
    const v1::Result& share = *batch.result(i);
    KFS_RETURN_IF_ERROR(rpc::StatusOf(share));
    if (share.listing().placement_version() != batch.result(first)->listing().placement_version())
      return false;
    totals.children += share.delta().children();
    totals.subdirectories += share.delta().subdirectories();
    totals.bytes += share.delta().bytes();
    changed_ns = std::max(changed_ns, share.delta().mtime_ns());
  }
  info.totals = totals;
  info.nlink = static_cast<uint32_t>(std::min<uint64_t>(2 + totals.subdirectories, UINT32_MAX));
  if (changed_ns > mtime_set_ns) info.mtime_ns = changed_ns;
  info.ctime_ns = std::max(info.ctime_ns, changed_ns);
  return true;
}

// Returns any outage.
absl::Status MakeExact(const libfs::Context& context, std::vector<Directory> directories,
                       std::span<const std::string> paths,
                       std::vector<absl::StatusOr<FileInfo>>& infos) {
  while (!directories.empty()) {
    const uint32_t groups = (*context.session())->transport().known_view()->groups();
    libfs::Batch batch(context);
    std::vector<Directory> asked;
    for (; !directories.empty() && batch.size() < kBatchWindow; directories.pop_back()) {
      asked.push_back(directories.back());
      for (uint32_t group = 0; group < groups; ++group) {
        batch.AddForGroup(group).mutable_get_delta()->set_directory(
            infos[asked.back().index]->inode);
      }
    }
    batch.Run();
    for (size_t i = 0; i < asked.size(); ++i) {
      const size_t index = asked[i].index;
      const absl::StatusOr<bool> added =
          AddShares(batch, i * groups, groups, asked[i].mtime_set_ns, *infos[index]);
      if (!added.ok()) infos[index] = libfs::About(paths[index], added.status());
      if (added.ok() && !*added) directories.push_back(asked[i]);
    }
    if (absl::Status outage = batch.Outage(); !outage.ok()) {
      for (const Directory& rest : directories)
        infos[rest.index] = libfs::About(paths[rest.index], outage);
      return outage;
    }
  }
  return absl::OkStatus();
}

void AddChange(libfs::Batch& batch, std::string_view path, const AttributeChange& change) {
  v1::SetAttrOp& op = *batch.Add(path).mutable_set_attr();
  op.set_no_follow(!change.follow_symlinks);
  op.set_touch(change.touch);
  if (change.mode) op.set_permissions(*change.mode);
  if (change.uid) op.set_uid(*change.uid);
  if (change.gid) op.set_gid(*change.gid);
  if (change.atime_ns) op.set_atime_ns(*change.atime_ns);
  if (change.mtime_ns) op.set_mtime_ns(*change.mtime_ns);
}

}  // namespace

std::vector<absl::StatusOr<FileInfo>> Client::StatMany(std::span<const std::string> paths,
                                                       const StatOptions& options) const {
  std::vector<absl::StatusOr<FileInfo>> infos;
  infos.reserve(paths.size());
  absl::Status outage;
  while (infos.size() < paths.size() && outage.ok()) {
    libfs::Batch batch(*context_);
    for (size_t i = infos.size(); i < paths.size() && batch.size() < kBatchWindow; ++i) {
      batch.Add(paths[i]).mutable_stat()->set_no_follow(!options.follow_symlinks);
    }
    batch.Run();
    outage = batch.Outage();
    std::vector<Directory> directories;
    for (size_t i = 0; i < batch.size(); ++i) {
      const v1::Result& result = *batch.result(i);
      if (result.error() != 0) {
        infos.emplace_back(batch.status(i));
        continue;
      }
      if (options.exact_directories && S_ISDIR(result.inode().mode())) {
        directories.push_back({infos.size(), result.inode().mtime_set_ns()});
      }
      infos.emplace_back(libfs::InfoOf(result.inode()));
    }
    outage.Update(MakeExact(*context_, std::move(directories), paths, infos));
  }
  while (infos.size() < paths.size()) infos.emplace_back(libfs::About(paths[infos.size()], outage));
  return infos;
}

absl::StatusOr<FileInfo> Client::Stat(std::string_view path, const StatOptions& options) const {
  const std::string only(path);
  return StatMany({&only, 1}, options).front();
}

absl::StatusOr<FileInfo> Client::Lstat(std::string_view path) const {
  return Stat(path, {.follow_symlinks = false});
}

absl::Status Client::SetAttributes(std::string_view path, const AttributeChange& change) const {
  return libfs::RunOne(*context_, [&](libfs::Batch& batch) { AddChange(batch, path, change); });
}

std::vector<absl::Status> Client::SetAttributesMany(
    std::span<const std::string> paths, std::span<const AttributeChange> changes) const {
  if (paths.size() != changes.size())
    return {paths.size(), Error(EINVAL, "each path needs one change")};
  return libfs::RunMany(*context_, paths.size(), [&](libfs::Batch& batch, size_t i) {
    AddChange(batch, paths[i], changes[i]);
  });
}

absl::Status Client::Chmod(std::string_view path, uint32_t mode) const {
  return SetAttributes(path, {.mode = mode});
}

absl::Status Client::Chown(std::string_view path, std::optional<uint32_t> uid,
                           std::optional<uint32_t> gid) const {
  return SetAttributes(path, {.uid = uid, .gid = gid});
}

absl::Status Client::Truncate(std::string_view path, uint64_t size) const {
  return libfs::RunOne(
      *context_, [&](libfs::Batch& batch) { batch.Add(path).mutable_set_attr()->set_size(size); });
}

}  // namespace kestrelfs
