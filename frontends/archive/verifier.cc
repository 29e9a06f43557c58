#include "frontends/archive/verifier.h"

#include <array>

#include "common/base/mutex.h"
#include "common/base/path.h"
#include "frontends/archive/file_fetcher.h"
#include "frontends/archive/sender.h"
#include "kestrelfs/error.h"

namespace kestrelfs::archive {

namespace {

// Unlinking one name of a file changes its version, so that says nothing of the others.
absl::StatusOr<bool> HasSameContent(const Client& client, const std::string& path,
                                    const FileInfo& info, Entry archived) {
  Entry now;
  KFS_RETURN_IF_ERROR(Describe(client, path, info, now));
  if (info.is_file()) {
    KFS_ASSIGN_OR_RETURN(const std::unique_ptr<File> file,
                         client.Open(path, O_RDONLY | O_NOFOLLOW));
    std::string buffer(kArchivePieceBytes, '\0');
    auto piece = archived.pieces().begin();
    for (uint64_t at = 0; at < info.size; at += buffer.size()) {
      KFS_ASSIGN_OR_RETURN(const size_t count, file->Pread(buffer, at));
      const std::string_view bytes(buffer.data(), count);
      const bool stored = piece != archived.pieces().end() && piece->file_offset() == at;
      if (stored ? piece++->checksum() != ChecksumOf(bytes)
                 : bytes.find_first_not_of('\0') != std::string_view::npos)
        return false;
    }
  }
  for (Entry* entry : {&now, &archived}) {
    entry->clear_name();
    entry->clear_pieces();
    entry->clear_ctime_ns();
    entry->clear_version();
    entry->clear_links();
  }
  return now.SerializeAsString() == archived.SerializeAsString();
}

absl::Status Note(const absl::Status& unlinked, JobProgress& progress) {
  const int error = ErrnoOf(unlinked);
  if (error == 0) progress.Update([](JobReport& report) { ++report.removed; });
  if (error == EACCES || error == EPERM || error == EIO) progress.Fail(unlinked);
  return error == EAGAIN || error == ELOOP || error == ENOENT || error == ENOTDIR ||
                 error == EISDIR || error == EACCES || error == EPERM || error == EIO
             ? absl::OkStatus()
             : unlinked;
}

absl::Status RemoveLink(const Client& client, const std::string& path, const Entry& entry) {
  absl::Status status;
  // Another mover may be unlinking its other names.
  for (int tries = 0; tries < 8; ++tries) {
    KFS_ASSIGN_OR_RETURN(const FileInfo info, client.Lstat(path));
    KFS_ASSIGN_OR_RETURN(const bool same, HasSameContent(client, path, info, entry));
    if (!same) return Error(EAGAIN);
    status = client.UnlinkUnchanged({&path, 1}, std::array{Expectation{info.inode, info.version}})
                 .front();
    if (ErrnoOf(status) != EAGAIN) break;
  }
  return status;
}

// By inode. They guard no data, but keep threads from unlinking the names of one file at once, and
// so from undoing each other's check.
using LinkMutexes = std::array<Mutex, 64>;

absl::Status RemoveUnchanged(const Client& client, const std::string& source,
                             const FileFetcher::Files& files, LinkMutexes& mutexes,
                             JobProgress& progress) {
  std::vector<std::string> paths;
  for (const FileFetcher::File& file : files) paths.push_back(Below(source, file.path));
  const std::vector<absl::StatusOr<FileInfo>> infos =
      client.StatMany(paths, {.follow_symlinks = false});
  std::vector<std::string> doomed;
  std::vector<Expectation> expected;
  for (size_t i = 0; i < files.size(); ++i) {
    const Entry& entry = files[i].entry;
    if (!infos[i].ok() || entry.links() > 1) {
      const MutexLock lock(mutexes[entry.inode() % mutexes.size()]);
      KFS_RETURN_IF_ERROR(
          Note(infos[i].ok() ? RemoveLink(client, paths[i], entry) : infos[i].status(), progress));
    } else if (IsCurrent(entry, *infos[i])) {
      doomed.push_back(paths[i]);
      expected.push_back({entry.inode(), entry.version()});
    }
  }
  for (const absl::Status& status : client.UnlinkUnchanged(doomed, expected))
    KFS_RETURN_IF_ERROR(Note(status, progress));
  return absl::OkStatus();
}

}  // namespace

absl::Status VerifyArchive(Archive& archive, const Client& client, const std::string* source,
                           JobProgress& progress) {
  KFS_ASSIGN_OR_RETURN(const Archive::Found top, archive.Find("/", /*follow_symlinks=*/false));
  KFS_ASSIGN_OR_RETURN(const std::vector<Archive::Found> directories, archive.DirectoriesFrom(top));
  ShardedPaths paths;
  for (const Archive::Found& directory : directories)
    paths[ShardOf(directory.path, archive.root())].push_back(directory.path);
  LinkMutexes mutexes;
  auto check = [&](FileFetcher::Files& files) {
    KFS_RETURN_IF_ERROR(FileFetcher::Fill(archive.store(), files));
    for (const FileFetcher::File& file : files) {
      if (!FileFetcher::IsSmall(file.entry))
        KFS_RETURN_IF_ERROR(FileFetcher::Stream(
            archive.store(), file, [](uint64_t, std::string_view) { return absl::OkStatus(); }));
    }
    progress.Update([&](JobReport& report) { report.verified += files.size(); });
    return source == nullptr ? absl::OkStatus()
                             : RemoveUnchanged(client, *source, files, mutexes, progress);
  };
  return progress.ForEachShard(ShardsIn(paths), [&](uint32_t shard) {
    FileFetcher fetcher(check);
    KFS_RETURN_IF_ERROR(archive.ForEachTable(paths.at(shard), [&](const Table& table) {
      for (const Entry& entry : table.entries()) {
        if (!S_ISDIR(entry.mode()))
          KFS_RETURN_IF_ERROR(fetcher.Add(JoinPath(table.path(), entry.name()), entry));
      }
      return absl::OkStatus();
    }));
    return fetcher.Flush();
  });
}

}  // namespace kestrelfs::archive
