#include "tools/cli/files/patterns.h"

#include <fnmatch.h>
#include <sys/stat.h>

#include <algorithm>
#include <iterator>
#include <string>
#include <utility>
#include <vector>

#include "absl/strings/str_split.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "libfs/namespace/tree_client.h"

namespace kestrelfs::cli {

namespace {

constexpr size_t kMaxPatternMatches = 4 * kMiB;

using Matches = std::vector<std::string>;

bool HasWildcard(std::string_view text) {
  return text.find_first_of("*?[") != std::string_view::npos;
}

// Any other error leaves it unknown whether something matches.
bool IsNoMatch(const absl::Status& status) {
  const int error = ErrorNumber(status);
  return error == ENOENT || error == ENOTDIR || error == ELOOP || error == EACCES ||
         error == ENAMETOOLONG;
}

absl::Status AddMatch(std::string path, Matches& matches) {
  if (matches.size() >= kMaxPatternMatches)
    return Error(E2BIG, Cat("it matches more than ", kMaxPatternMatches, " paths"));
  matches.push_back(std::move(path));
  return absl::OkStatus();
}

// The entries of `directories` whose names match, and whose types `wanted` takes.
absl::StatusOr<Matches> MatchNames(const libfs::TreeClient& tree, const Matches& directories,
                                   const std::string& pattern, bool (*wanted)(uint32_t)) {
  std::vector<libfs::TreeClient::Directory> listed;
  for (const std::string& path : directories) listed.push_back({path});
  Matches matches;
  auto visit = [&](const std::string& directory, absl::StatusOr<std::vector<DirEntry>> entries) {
    if (!entries.ok()) return IsNoMatch(entries.status()) ? absl::OkStatus() : entries.status();
    for (const DirEntry& entry : *entries) {
      if (wanted(entry.type) && fnmatch(pattern.c_str(), entry.name.c_str(), FNM_PERIOD) == 0)
        KFS_RETURN_IF_ERROR(AddMatch(JoinPath(directory, entry.name), matches));
    }
    return absl::OkStatus();
  };
  KFS_RETURN_IF_ERROR(tree.ListMany(listed, {}, visit));
  return matches;
}

// The directories, and all below them that is not hidden or behind a symlink.
absl::StatusOr<Matches> WithSubdirectories(const libfs::TreeClient& tree, Matches all) {
  for (Matches level = all; !level.empty();) {
    KFS_ASSIGN_OR_RETURN(
        level, MatchNames(tree, level, "*", [](uint32_t type) -> bool { return S_ISDIR(type); }));
    for (const std::string& path : level) KFS_RETURN_IF_ERROR(AddMatch(path, all));
  }
  return all;
}

absl::StatusOr<Matches> KeepExisting(const Client& client, Matches paths, bool directories_only) {
  Matches kept;
  absl::Status failure;
  auto next = paths.begin();
  auto take = [&](std::span<absl::StatusOr<FileInfo>> infos) {
    for (const absl::StatusOr<FileInfo>& info : infos) {
      if (info.ok() && (!directories_only || info->is_directory())) kept.push_back(*next);
      if (!IsNoMatch(info.status())) failure.Update(info.status());
      ++next;
    }
  };
  KFS_RETURN_IF_ERROR(client.StatEach(paths, take, {.follow_symlinks = directories_only}));
  KFS_RETURN_IF_ERROR(failure);
  return kept;
}

absl::StatusOr<Matches> MatchesOf(const Client& client, const std::string& pattern) {
  const libfs::TreeClient tree(client);
  std::vector<std::string> names = absl::StrSplit(pattern, '/', absl::SkipEmpty());
  if (names.back() == "**") names.emplace_back("*");
  Matches matches = {"/"};
  for (const std::string& name : names) {
    if (name == "**") {
      KFS_ASSIGN_OR_RETURN(matches, WithSubdirectories(tree, std::move(matches)));
    } else if (!HasWildcard(name)) {
      for (std::string& path : matches) path = JoinPath(path, name);
    } else {
      auto any = [](uint32_t) { return true; };
      auto passable = [](uint32_t type) { return S_ISDIR(type) || S_ISLNK(type); };
      KFS_ASSIGN_OR_RETURN(
          matches, MatchNames(tree, matches, name, &name == &names.back() ? +any : +passable));
    }
  }
  std::ranges::sort(matches);
  matches.erase(std::unique(matches.begin(), matches.end()), matches.end());
  if (HasWildcard(names.back()) && !pattern.ends_with('/')) return matches;
  return KeepExisting(client, std::move(matches), pattern.ends_with('/'));
}

}  // namespace

absl::Status ExpandPatterns(const Client& client, Command command, Arguments& arguments) {
  if (arguments.no_glob || arguments.symbolic) return absl::OkStatus();
  const bool has_destination = command == Copy || command == MovePath || command == MakeLink;
  std::vector<size_t> places;
  std::vector<std::string> patterns;
  for (size_t i = 0; i + (has_destination ? 1 : 0) < arguments.paths.size(); ++i) {
    const std::string& path = arguments.paths[i];
    if (!HasWildcard(path) || (command == Copy && path.starts_with("local:"))) continue;
    // Names with brackets are common, and `rm -f` of one that is gone must remove no other.
    if (command == Remove && arguments.force && path.find_first_of("*?") == std::string::npos)
      continue;
    places.push_back(i);
    patterns.push_back(path);
  }
  if (patterns.empty()) return absl::OkStatus();

  const auto literal = client.StatMany(patterns, {.follow_symlinks = false});
  Matches paths;
  for (size_t i = 0, next = 0; i < arguments.paths.size(); ++i) {
    absl::StatusOr<Matches> matches = Matches();
    if (next < places.size() && places[next] == i && IsNoMatch(literal[next++].status()))
      matches = MatchesOf(client, arguments.paths[i]);
    KFS_RETURN_IF_ERROR(Annotate(matches.status(), Quote(arguments.paths[i])));
    arguments.has_patterns |= !matches->empty();
    if (matches->empty()) paths.push_back(arguments.paths[i]);
    std::ranges::move(*matches, std::back_inserter(paths));
  }
  arguments.paths = std::move(paths);
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
