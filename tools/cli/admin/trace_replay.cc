// trace replay: the metadata operations of a trace, one by one, on empty files.

#include <map>
#include <nlohmann/json.hpp>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "kestrelfs/error.h"
#include "tools/cli/admin/trace_file.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

namespace {

constexpr std::string_view kReplayMark = "user.kestrelfs.replay";
constexpr size_t kMaxReplayedPaths = 8 * kMiB;

// Works out what must be there before a trace's first event, and makes it. Note must get all the
// events, in order, before Make.
class StartingTree {
 public:
  absl::Status Note(const TraceEvent& event) {
    using enum TraceEvent::Kind;
    const bool makes = event.kind == kMkdir || event.kind == kWrite || event.kind == kMiss;
    See(event.path, makes                                         ? State::kAbsent
                    : event.kind == kList || event.kind == kRmdir ? State::kDirectory
                                                                  : State::kFile);
    if (event.kind == kRename) {
      See(event.new_path, State::kAbsent);
      origins_[event.new_path] = OriginOf(event.path);
    }
    return paths_.size() + origins_.size() <= kMaxReplayedPaths
               ? absl::OkStatus()
               : Error(EFBIG, Cat("a replay takes ", kMaxReplayedPaths, " paths at most"));
  }

  absl::Status Make(const Client& client, const std::string& top) const {
    std::map<size_t, std::vector<std::string>> levels;
    std::vector<std::string> files;
    for (const auto& [path, state] : paths_) {
      if (state != State::kAbsent)
        (state == State::kFile ? files : levels[std::ranges::count(path, '/')])
            .push_back(top + path);
    }
    for (const auto& [depth, paths] : levels)
      KFS_RETURN_IF_ERROR(FirstFailure(client.MkdirMany(paths)));
    std::vector<WriteItem> items;
    items.reserve(files.size());
    for (const std::string& path : files) items.push_back({path, ""});
    return FirstFailure(client.WriteMany(items));
  }

 private:
  enum class State { kAbsent, kFile, kDirectory };

  // Where it was before the renames so far.
  std::string OriginOf(std::string_view path) const {
    if (LastName(path).empty()) return "/";
    if (const auto found = origins_.find(path); found != origins_.end()) return found->second;
    const std::string above = OriginOf(ParentPath(path));
    return LastName(path) == "." ? above : JoinPath(above, LastName(path));
  }

  void See(std::string_view path, State state) { Enter(OriginOf(path), state); }

  // The first sight counts, except that a file with something in it is a directory. Returns whether
  // it is there at the start.
  bool Enter(std::string_view path, State state) {
    if (path == "/") return true;
    if (!Enter(ParentPath(path), State::kDirectory)) return false;
    State& known = paths_.try_emplace(std::string(path), state).first->second;
    if (known == State::kFile && state == State::kDirectory) known = state;
    return known != State::kAbsent;
  }

  std::map<std::string, State> paths_;
  std::map<std::string, std::string, std::less<>> origins_;
};

// A trace deletes and overwrites, so it runs only where a replay has made everything.
absl::Status PrepareReplay(const Client& client, const std::string& file, const std::string& top) {
  StartingTree tree;
  KFS_RETURN_IF_ERROR(ReadTrace(file, [&](const TraceEvent& event) { return tree.Note(event); }));
  if (client.GetXattr(top, kReplayMark).ok()) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(client.MakeDirs(top));
  DirCursor cursor;
  KFS_ASSIGN_OR_RETURN(const std::vector<DirEntry> present, client.ReadDirPage(top, cursor));
  if (!present.empty() || LastName(top).empty())
    return Error(ENOTEMPTY,
                 Cat("a replay needs a directory of its own, and ", Quote(top), " is not new"));
  KFS_RETURN_IF_ERROR(tree.Make(client, top));
  return client.SetXattr(top, kReplayMark, "");
}

absl::Status ReplayEvent(const Client& client, const std::string& top, const TraceEvent& event) {
  using enum TraceEvent::Kind;
  const std::string path = top + event.path;
  switch (event.kind) {
    case kStat:
      return client.Lstat(path).status();
    case kMiss:
      return ErrnoOf(client.Lstat(path).status()) == ENOENT ? absl::OkStatus() : Error(EEXIST);
    case kRead: {
      const absl::Status status = client.ReadFile(path).status();
      return ErrnoOf(status) == EISDIR ? absl::OkStatus() : status;
    }
    case kList:
      return client.ReadDir(path).status();
    case kWrite:
      return client.WriteFile(path, "");
    case kSetAttributes:
      return client.SetAttributes(path, {.mtime_ns = WallNanos()});
    case kMkdir:
      return client.Mkdir(path);
    case kUnlink:
      return client.Unlink(path);
    case kRmdir:
      return client.Rmdir(path);
    case kRename:
      return client.Rename(path, top + event.new_path);
  }
  return Error(EINVAL);
}

}  // namespace

absl::Status ReplayTrace(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  const std::string& file = arguments.paths.front();
  const std::string top =
      JoinPath(ParentPath(arguments.destination), LastName(arguments.destination));
  KFS_RETURN_IF_ERROR(PrepareReplay(invocation.client(), file, top));
  uint64_t seen = 0;
  uint64_t replayed = 0;
  uint64_t differed = 0;
  const Instant start = Now();
  KFS_RETURN_IF_ERROR(ReadTrace(file, [&](const TraceEvent& event) {
    if (seen++ < arguments.skip || replayed == arguments.count.value_or(UINT64_MAX))
      return absl::OkStatus();
    ++replayed;
    const absl::Status status = ReplayEvent(invocation.client(), top, event);
    const bool differs = std::ranges::count(std::array{ENOENT, EEXIST, ENOTDIR, EISDIR, ENOTEMPTY},
                                            ErrnoOf(status)) > 0;
    differed += differs ? 1 : 0;
    return differs ? absl::OkStatus() : status;
  }));
  const double seconds = std::chrono::duration<double>(Now() - start).count();
  arguments.json ? PrintJson({{"events", seen},
                              {"replayed", replayed},
                              {"differed", differed},
                              {"seconds", seconds}})
                 : PrintLine(Cat("replayed ", replayed, " operations, of which ", differed,
                                 " found another tree than when they were recorded"));
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
