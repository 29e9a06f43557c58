// mkdir, mv and rm.
#include <set>
#include <span>

#include "cli/commands.h"
#include "cli/destination.h"

namespace kestrelfs::cli {

namespace {

// The rename would succeed, and leave a link to itself in place of the only copy.
bool IsLinkTo(const Client& client, const std::string& link, const std::string& path) {
  if (!client.Lstat(link).value_or(FileInfo{}).is_symlink()) return false;
  const absl::StatusOr<FileInfo> target = client.Stat(link);
  return target.ok() && target->inode == client.Lstat(path).value_or(FileInfo{}).inode;
}

}  // namespace

absl::Status MakeDirectory(Invocation& invocation) {
  const Client& client = invocation.client();
  for (const std::string& path : invocation.arguments().paths) {
    invocation.Report(invocation.arguments().parents ? client.MakeDirs(path) : client.Mkdir(path));
  }
  return absl::OkStatus();
}

absl::Status MovePath(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  const absl::StatusOr<FileInfo> last = invocation.client().Stat(arguments.paths.back());
  if (ErrnoOf(last.status()) != ENOENT && ErrnoOf(last.status()) != ELOOP)
    KFS_RETURN_IF_ERROR(last.status());
  std::set<std::string> filled;
  for (const std::string& source : std::span(arguments.paths).first(arguments.paths.size() - 1)) {
    KFS_ASSIGN_OR_RETURN(const std::string destination,
                         DestinationOf(arguments, source, last.ok() && last->is_directory()));
    if (IsLinkTo(invocation.client(), source, destination)) {
      invocation.Report(
          Error(EINVAL, Cat(Quote(source), " and ", Quote(destination), " are the same file")));
      continue;
    }
    // Two sources of one name must not cost the first its only copy.
    const absl::Status moved = invocation.client().Rename(
        source, destination, {.no_replace = filled.contains(destination)});
    if (moved.ok()) filled.insert(destination);
    invocation.Report(moved);
  }
  return absl::OkStatus();
}

absl::Status Remove(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  for (const std::string& path : arguments.paths) {
    absl::Status status = invocation.client().Unlink(path);
    if (ErrnoOf(status) == EISDIR) {
      status = arguments.recursive
                   ? invocation.client().RemoveTree(path)
                   : Error(EISDIR, Cat(status.message(), "; use -r to remove it with all in it"));
    }
    if (!arguments.force || ErrnoOf(status) != ENOENT) invocation.Report(status);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
