// Reading and changing attributes.
#include <algorithm>
#include <iterator>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "kestrelfs/client.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/exact_directories.h"
#include "libfs/namespace/file_info.h"
#include "libfs/namespace/path_error.h"

namespace kestrelfs {

namespace {

void AddChange(libfs::Batch& batch, std::string_view path, const AttributeChange& change) {
  v1::SetAttrOp& op = *batch.Add(path).mutable_set_attr();
  op.set_no_follow(!change.follow_symlinks);
  op.set_touch(change.touch);
  if (change.mode) op.set_permissions(*change.mode);
  if (change.size) op.set_size(*change.size);
  if (change.content_tag) op.set_content_tag(libfs::Bounded(*change.content_tag));
  if (change.uid) op.set_uid(*change.uid);
  if (change.gid) op.set_gid(*change.gid);
  if (change.atime_ns) op.set_atime_ns(*change.atime_ns);
  if (change.mtime_ns) op.set_mtime_ns(*change.mtime_ns);
}

}  // namespace

absl::Status Client::StatEach(std::span<const std::string> paths, const StatTaker& take,
                              const StatOptions& options) const {
  std::vector<absl::StatusOr<FileInfo>> infos;
  absl::Status outage;
  for (; !paths.empty() && outage.ok(); paths = paths.subspan(infos.size())) {
    libfs::Batch batch(*context_);
    for (const std::string& path : paths.first(std::min(paths.size(), kBatchWindow)))
      batch.Add(path).mutable_stat()->set_no_follow(!options.follow_symlinks);
    batch.Run();
    outage = batch.Outage();
    infos.clear();
    infos.reserve(batch.size());
    std::vector<libfs::InexactDirectory> directories;
    for (size_t i = 0; i < batch.size(); ++i) {
      const v1::Result& result = *batch.result(i);
      if (result.error() != 0) {
        infos.emplace_back(batch.status(i));
        continue;
      }
      FileInfo& info = *infos.emplace_back(libfs::InfoOf(*context_, result));
      if (options.exact_directories && info.is_directory())
        directories.push_back({&info, result.inode().mtime_set_ns()});
    }
    const absl::Status summed = libfs::MakeExact(*context_, std::move(directories));
    for (size_t i = 0; i < infos.size() && !summed.ok(); ++i) {
      if (infos[i].ok() && infos[i]->is_directory() && !infos[i]->totals)
        infos[i] = libfs::About(paths[i], summed);
    }
    if (ErrorNumber(summed) != EIO) outage.Update(summed);
    take(infos);
  }
  return paths.empty() ? absl::OkStatus() : outage;
}

std::vector<absl::StatusOr<FileInfo>> Client::StatMany(std::span<const std::string> paths,
                                                       const StatOptions& options) const {
  std::vector<absl::StatusOr<FileInfo>> infos;
  infos.reserve(paths.size());
  auto keep = [&](std::span<absl::StatusOr<FileInfo>> window) {
    std::ranges::move(window, std::back_inserter(infos));
  };
  const absl::Status outage = StatEach(paths, keep, options);
  while (infos.size() < paths.size())
    infos.emplace_back(libfs::Skipped(paths[infos.size()], outage));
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
  return SetAttributes(path, {.size = size});
}

absl::StatusOr<FileInfo> Client::SetAndStat(std::string_view path,
                                            const AttributeChange& change) const {
  libfs::Batch batch(*context_);
  AddChange(batch, path, change);
  batch.Run();
  KFS_RETURN_IF_ERROR(batch.status(0));
  FileInfo info = libfs::InfoOf(*context_, *batch.result(0));
  if (!info.is_directory()) return info;
  KFS_RETURN_IF_ERROR(libfs::About(
      path, libfs::MakeExact(*context_, {{&info, batch.result(0)->inode().mtime_set_ns()}})));
  return info;
}

}  // namespace kestrelfs
