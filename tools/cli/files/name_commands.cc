// mkdir, ln, mv and rm.
#include <map>
#include <set>
#include <span>

#include "common/base/random.h"
#include "kestrelfs/error.h"
#include "tools/cli/commands.h"
#include "tools/cli/files/destination.h"

namespace kestrelfs::cli {

namespace {

// The rename would succeed, and leave a link to itself in place of the only copy.
bool IsLinkTo(const Client& client, const std::string& link, const std::string& path) {
  if (!client.Lstat(link).value_or(FileInfo{}).is_symlink()) return false;
  const absl::StatusOr<FileInfo> target = client.Stat(link);
  return target.ok() && target->inode == client.Lstat(path).value_or(FileInfo{}).inode;
}

// The operations of a batch run in any order. So a run of paths ends before one that may lead
// through another of them, or the reverse. It gives the runs in order.
std::vector<std::span<const std::string>> IndependentRuns(std::span<const std::string> paths) {
  std::vector<std::span<const std::string>> runs;
  std::set<std::string_view> last_names;
  std::set<std::string_view> passed_names;
  for (const std::string& path : paths) {
    std::vector<std::string_view> passed;
    for (std::string_view above = ParentPath(path); above != "/"; above = ParentPath(above))
      passed.push_back(LastName(above));
    const bool depends = passed_names.contains(LastName(path)) ||
                         std::ranges::any_of(passed, [&](std::string_view name) {
                           return last_names.contains(name);
                         });
    if (runs.empty() || depends) {
      runs.emplace_back(&path, 0);
      last_names.clear();
      passed_names.clear();
    }
    runs.back() = {runs.back().data(), runs.back().size() + 1};
    last_names.insert(LastName(path));
    passed_names.insert(passed.begin(), passed.end());
  }
  return runs;
}

// Finishes a `mkdir -p` of the paths whose first try has failed.
void MakeWithParents(const Client& client, std::span<const std::string> paths,
                     std::vector<absl::Status>& statuses) {
  std::vector<std::string> taken;
  for (size_t i = 0; i < paths.size(); ++i) {
    if (ErrnoOf(statuses[i]) == EEXIST) taken.push_back(paths[i]);
  }
  const std::vector<absl::StatusOr<FileInfo>> infos = client.StatMany(taken);
  auto info = infos.begin();
  std::vector<size_t> orphans;
  std::vector<std::string> again;
  std::map<std::string_view, absl::Status> parents;
  for (size_t i = 0; i < paths.size(); ++i) {
    if (ErrnoOf(statuses[i]) == EEXIST) {
      if ((info++)->value_or(FileInfo{}).is_directory()) statuses[i] = absl::OkStatus();
    } else if (ErrnoOf(statuses[i]) == ENOENT && !paths[i].empty()) {
      const auto [parent, is_new] = parents.try_emplace(ParentPath(paths[i]));
      if (is_new) parent->second = client.MakeDirs(parent->first);
      statuses[i] = parent->second;
      if (!statuses[i].ok()) continue;
      orphans.push_back(i);
      again.push_back(paths[i]);
    }
  }
  const std::vector<absl::Status> made = client.MkdirMany(again);
  for (size_t i = 0; i < made.size(); ++i)
    statuses[orphans[i]] = ErrnoOf(made[i]) == EEXIST ? client.MakeDirs(again[i]) : made[i];
}

absl::Status LinkOne(const Invocation& invocation, const std::string& target,
                     const std::string& name) {
  const Client& client = invocation.client();
  auto link = [&](const std::string& path) {
    return invocation.arguments().symbolic ? client.Symlink(target, path)
                                           : client.Link(target, path).status();
  };
  if (absl::Status made = link(name); ErrnoOf(made) != EEXIST || !invocation.arguments().force)
    return made;
  // The new link takes the name in one step, so that a failure costs nothing.
  const std::string temporary = JoinPath(ParentPath(name), Cat(".kestrelfs-ln-", RandomId()));
  KFS_RETURN_IF_ERROR(link(temporary));
  absl::Status status =
      IsLinkTo(client, temporary, name)
          ? Error(EINVAL, Cat(Quote(target), " and ", Quote(name), " are the same file"))
          : client.Rename(temporary, name);
  // A rename from one name of a file to another leaves both.
  client.Unlink(temporary).IgnoreError();
  return status;
}

}  // namespace

absl::Status MakeLink(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  const absl::StatusOr<FileInfo> last = invocation.client().Stat(
      arguments.paths.back(), {.follow_symlinks = !arguments.no_dereference});
  if (ErrnoOf(last.status()) != ENOENT && ErrnoOf(last.status()) != ELOOP)
    KFS_RETURN_IF_ERROR(last.status());
  for (const std::string& target : std::span(arguments.paths).first(arguments.paths.size() - 1)) {
    KFS_ASSIGN_OR_RETURN(const std::string name,
                         DestinationOf(arguments, target, last.ok() && last->is_directory()));
    invocation.Report(LinkOne(invocation, target, name));
  }
  return absl::OkStatus();
}

absl::Status MakeDirectory(Invocation& invocation) {
  const Client& client = invocation.client();
  for (const auto run : IndependentRuns(invocation.arguments().paths)) {
    std::vector<absl::Status> statuses = client.MkdirMany(run);
    if (invocation.arguments().parents) MakeWithParents(client, run, statuses);
    for (const absl::Status& status : statuses) invocation.Report(status);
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
  for (const auto run : IndependentRuns(arguments.paths)) {
    std::vector<absl::Status> statuses = invocation.client().UnlinkMany(run);
    for (size_t i = 0; i < run.size(); ++i) {
      absl::Status& status = statuses[i];
      if (ErrnoOf(status) == EISDIR) {
        status = arguments.recursive
                     ? invocation.client().RemoveTree(run[i])
                     : Error(EISDIR, Cat(status.message(), "; use -r to remove it with all in it"));
      }
      if (!arguments.force || ErrnoOf(status) != ENOENT) invocation.Report(status);
    }
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
