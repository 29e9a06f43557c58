#include "tools/transfer/copy.h"

#include <array>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/strings.h"
#include "tools/transfer/export.h"
#include "tools/transfer/source.h"

namespace kestrelfs::transfer {

namespace {

// Any other error, such as an outage or a full disk, would come again for every entry.
OnFailure GoingOn(const ReportFailure& report) {
  return [&report](const absl::Status& failure) {
    constexpr std::array kOfOneEntry = {EACCES, EPERM,  ENOENT, ENOTDIR,
                                        EISDIR, EEXIST, ELOOP,  ENXIO};
    if (std::ranges::count(kOfOneEntry, ErrorNumber(failure)) == 0) return failure;
    report(failure);
    return absl::OkStatus();
  };
}

absl::Status CheckOutside(const Client& client, const std::string& to, uint64_t source) {
  const absl::StatusOr<FileInfo> existing = client.Stat(to);
  for (std::string above(existing.ok() ? to : ParentPath(to));; above += "/..") {
    KFS_ASSIGN_OR_RETURN(const FileInfo info, client.Stat(above));
    if (info.inode == source)
      return Error(EINVAL, Cat("cannot copy a directory into itself, at ", Quote(to)));
    if (info.inode == kRootId) return absl::OkStatus();
  }
}

absl::Status MakeTopOfCopy(const Client& client, const std::string& path, uint32_t mode) {
  absl::Status made = client.Mkdir(path, mode | S_IRWXU);
  if (ErrnoOf(made) == EEXIST && client.Stat(path).value_or(FileInfo{}).is_directory())
    return absl::OkStatus();
  return made;
}

// For a source that has just been replaced, or servers that cannot clone.
absl::Status CopyBytesOf(const libfs::TreeClient& source, const std::string& from,
                         const libfs::TreeClient& target, const CloneItem& item) {
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<File> file, from.size() < kMaxPathBytes
                                                             ? source.client().Open(from)
                                                             : source.Open(from));
  const Reader read = [&](std::span<char> buffer) { return file->Read(buffer); };
  if (item.path.size() < kMaxPathBytes)
    return target.client().WriteFileFrom(item.path, read, item.options);
  KFS_ASSIGN_OR_RETURN(const auto writer, target.OpenAtomic(item.path, item.options));
  KFS_RETURN_IF_ERROR(Pump(read, [&](std::string_view bytes) { return writer->Write(bytes); }));
  return writer->Commit();
}

}  // namespace

std::vector<absl::Status> CloneFiles(const libfs::TreeClient& source,
                                     std::span<const std::string> from,
                                     const libfs::TreeClient& target,
                                     std::span<const std::string> to) {
  const std::vector<absl::StatusOr<FileInfo>> found = source.FindReadable(from);
  std::vector<absl::Status> statuses(from.size());
  std::vector<CloneItem> items;
  std::vector<size_t> indices;
  for (size_t i = 0; i < from.size(); ++i) {
    statuses[i] = found[i].status();
    if (!found[i].ok()) continue;
    items.push_back({.source = *found[i]->ref,
                     .path = to[i],
                     .options = {.mode = found[i]->mode & ACCESSPERMS}});
    indices.push_back(i);
  }
  const std::vector<absl::Status> cloned = target.CloneMany(items);
  for (size_t i = 0; i < items.size(); ++i) {
    const bool copies = ErrnoOf(cloned[i]) == ESTALE || ErrnoOf(cloned[i]) == ENOSYS;
    statuses[indices[i]] =
        copies ? CopyBytesOf(source, from[indices[i]], target, items[i]) : cloned[i];
  }
  return statuses;
}

absl::Status CopyWithinCluster(const Client& client, const std::string& from, const std::string& to,
                               const ReportFailure& report) {
  KFS_ASSIGN_OR_RETURN(const FileInfo source, client.Stat(from));
  auto check = [&](const std::string& path) { return CheckOutside(client, path, source.inode); };
  KFS_RETURN_IF_ERROR(check(to));
  KFS_RETURN_IF_ERROR(MakeTopOfCopy(client, to, source.mode));
  const libfs::TreeClient tree(client, from);
  return SendTree(tree, source.inode, *MakeClusterSink(client, to, GoingOn(report), check, &tree),
                  {.keep = Keep::kContents, .on_failure = GoingOn(report), .without_bytes = true})
      .status();
}

absl::Status CopyToFolder(const Client& client, const std::string& from, const std::string& to,
                          const ReportFailure& report) {
  KFS_ASSIGN_OR_RETURN(const FileInfo source, client.Stat(from));
  const std::string cannot = Cat("cannot make the folder ", Quote(to));
  if (mkdir(to.c_str(), (source.mode & ALLPERMS) | S_IRWXU) != 0 && errno != EEXIST)
    return SystemError(cannot);
  KFS_ASSIGN_OR_RETURN(const auto sink, MakeFolderSink(to, Keep::kContents, nullptr));
  return SendTree(libfs::TreeClient(client, from), source.inode, *sink,
                  {.keep = Keep::kContents, .on_failure = GoingOn(report)})
      .status();
}

absl::Status CopyFromFolder(const Client& client, const std::string& from, const std::string& to,
                            const ReportFailure& report) {
  struct stat top;
  if (stat(from.c_str(), &top) != 0) return SystemError(Quote(from));
  const OnFailure fail = GoingOn(report);
  KFS_ASSIGN_OR_RETURN(const auto source,
                       OpenFolder(from, {.keep = Keep::kContents, .on_failure = fail}));
  KFS_RETURN_IF_ERROR(MakeTopOfCopy(client, to, top.st_mode));
  const std::unique_ptr<Sink> sink = MakeClusterSink(client, to, fail, nullptr);
  KFS_RETURN_IF_ERROR(source->ForEach([&](const Entry& entry, const Reader&) {
    if (InterruptScope::Poll()) return Error(EINTR);
    if (IsSpecial(entry.mode)) return fail(NotCopied(JoinPath(from, entry.name)));
    if (!S_ISREG(entry.mode)) return sink->Add(entry);
    const absl::StatusOr<Reader> read = OpenLocalFile(JoinPath(from, entry.name));
    if (!read.ok()) return fail(read.status());
    return sink->AddFile(entry, [&](const Sink::Write& write) { return Pump(*read, write); });
  }));
  return sink->Finish();
}

}  // namespace kestrelfs::transfer
