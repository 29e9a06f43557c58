#include "tools/transfer/copy.h"

#include <array>

#include "common/base/interrupt.h"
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

absl::Status SendCopies(const Client& client, const std::string& from, uint64_t inode, Sink& sink,
                        const ReportFailure& report) {
  return SendTree(libfs::TreeClient(client, from), inode, sink,
                  {.keep = Keep::kContents, .on_failure = GoingOn(report)})
      .status();
}

}  // namespace

absl::Status CopyWithinCluster(const Client& client, const std::string& from, const std::string& to,
                               const ReportFailure& report) {
  KFS_ASSIGN_OR_RETURN(const FileInfo source, client.Stat(from));
  auto check = [&](const std::string& path) { return CheckOutside(client, path, source.inode); };
  KFS_RETURN_IF_ERROR(check(to));
  KFS_RETURN_IF_ERROR(MakeTopOfCopy(client, to, source.mode));
  return SendCopies(client, from, source.inode,
                    *MakeClusterSink(client, to, GoingOn(report), check), report);
}

absl::Status CopyToFolder(const Client& client, const std::string& from, const std::string& to,
                          const ReportFailure& report) {
  KFS_ASSIGN_OR_RETURN(const FileInfo source, client.Stat(from));
  const std::string cannot = Cat("cannot make the folder ", Quote(to));
  if (mkdir(to.c_str(), (source.mode & ALLPERMS) | S_IRWXU) != 0 && errno != EEXIST)
    return SystemError(cannot);
  KFS_ASSIGN_OR_RETURN(const auto sink, MakeFolderSink(to, Keep::kContents, nullptr));
  return SendCopies(client, from, source.inode, *sink, report);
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
