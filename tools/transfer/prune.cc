#include "tools/transfer/prune.h"

#include <algorithm>
#include <map>
#include <utility>
#include <vector>

#include "absl/functional/function_ref.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "tools/transfer/path_resolver.h"

namespace kestrelfs::transfer {

namespace {

// Deletes the entries below the top of `tree` whose names are `doomed`.
absl::Status DeleteWhere(const libfs::TreeClient& tree,
                         absl::FunctionRef<bool(std::string_view name, bool is_directory)> doomed,
                         bool dry_run, TransferLog& log) {
  auto erase = [&](std::vector<std::string> paths, auto call) -> absl::Status {
    const std::vector<absl::Status> outcomes =
        dry_run ? std::vector<absl::Status>(paths.size()) : (tree.*call)(paths);
    absl::Status failure;
    for (size_t i = 0; i < paths.size(); ++i) {
      if (outcomes[i].ok()) log.NoteDeleted(std::move(paths[i]));
      if (ErrnoOf(outcomes[i]) != ENOENT) failure.Update(outcomes[i]);
    }
    return failure;
  };
  const size_t top_length = JoinPath(tree.top(), "").size();
  std::vector<std::string> files;
  std::map<ptrdiff_t, std::vector<std::string>, std::greater<>> directories;  // Deepest first.
  KFS_RETURN_IF_ERROR(tree.client().Walk(tree.top(), [&](const std::string& directory,
                                                         std::span<const DirEntry> entries) {
    for (const DirEntry& entry : entries) {
      const std::string path = JoinPath(directory, entry.name);
      if (!doomed(std::string_view(path).substr(top_length), S_ISDIR(entry.type))) continue;
      (S_ISDIR(entry.type) ? directories[std::ranges::count(path, '/')] : files).push_back(path);
    }
    return files.size() < kBatchWindow
               ? absl::OkStatus()
               : erase(std::exchange(files, {}), &libfs::TreeClient::UnlinkMany);
  }));
  KFS_RETURN_IF_ERROR(erase(std::move(files), &libfs::TreeClient::UnlinkMany));
  for (auto& [depth, level] : directories)
    KFS_RETURN_IF_ERROR(erase(std::move(level), &libfs::TreeClient::RmdirMany));
  return absl::OkStatus();
}

}  // namespace

absl::Status Prune(const libfs::TreeClient& tree, const Directories& directories,
                   const Claims& claims, bool dry_run, TransferLog& log) {
  if (dry_run && !tree.client().Stat(tree.top()).value_or(FileInfo()).is_directory())
    return absl::OkStatus();
  const bool is_root = LastName(tree.top()).empty();
  auto doomed = [&](std::string_view name, bool is_directory) {
    for (std::string_view above = name; !above.empty(); above = DirectoryOf(above)) {
      // The gateway's uploads are no source's to have.
      if (claims.SourceOf(above) || (is_root && above == ".s3-uploads")) return false;
    }
    return !is_directory || !directories.Knows(name);
  };
  return DeleteWhere(tree, doomed, dry_run, log);
}

absl::Status ClearDirectories(const Client& client, std::span<const std::string> paths,
                              bool dry_run, TransferLog& log) {
  const auto infos = client.StatMany(paths, {.follow_symlinks = false});
  for (size_t i = 0; i < paths.size(); ++i) {
    if (!infos[i].ok() || !infos[i]->is_directory()) continue;
    KFS_RETURN_IF_ERROR(DeleteWhere(
        libfs::TreeClient(client, paths[i]), [](std::string_view, bool) { return true; }, dry_run,
        log));
    if (!dry_run) KFS_RETURN_IF_ERROR(client.Rmdir(paths[i]));
    log.NoteDeleted(paths[i]);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::transfer
