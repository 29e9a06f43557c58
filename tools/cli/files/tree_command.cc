#include <sys/stat.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "libfs/namespace/tree_client.h"
#include "tools/cli/commands.h"
#include "tools/cli/files/entry_printer.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

namespace {

struct TreeLine {
  std::string path;
  uint32_t type = 0;
  size_t depth = 0;  // 0 for the top.
  std::string target;
  bool last = false;  // Of its directory.
};

// All are held, since a line's branches depend on what comes after it.
absl::StatusOr<std::vector<TreeLine>> ReadTreeLines(Invocation& invocation,
                                                    const std::string& top) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(const FileInfo info, invocation.client().Stat(top));
  std::vector<TreeLine> lines = {{top, info.mode}};
  if (!info.is_directory()) return lines;
  const libfs::TreeClient tree(invocation.client(), top);
  const size_t below = JoinPath(top, "x").size() - 1;
  std::vector<std::string> symlinks;
  auto visit = [&](const std::string& path, const absl::StatusOr<DirEntry>& entry) {
    invocation.Report(entry.status());
    if (!entry.ok() || (arguments.directories_only && !S_ISDIR(entry->type)))
      return absl::OkStatus();
    if (lines.size() >= kMaxReportLines) {
      return Error(E2BIG, Cat(Quote(top), " has more than ", kMaxReportLines,
                              " entries; use -L, -d or 'kestrelfs find'"));
    }
    const size_t depth = 1 + std::ranges::count(std::string_view(path).substr(below), '/');
    lines.push_back({path, entry->type, depth});
    if (S_ISLNK(entry->type)) symlinks.push_back(path);
    return absl::OkStatus();
  };
  KFS_RETURN_IF_ERROR(
      tree.WalkSorted(info.inode, {}, visit, arguments.max_depth.value_or(UINT32_MAX)));
  const auto targets = tree.ReadLinkMany(symlinks);
  auto target = targets.rbegin();
  std::vector<bool> followed;  // By depth: whether a later line has the same parent.
  for (auto line = lines.rbegin(); line != lines.rend(); ++line) {
    if (S_ISLNK(line->type)) line->target = (target++)->value_or("?");
    followed.resize(line->depth + 1);
    line->last = !followed.back();
    followed.back() = true;
  }
  return lines;
}

void DrawTree(const std::vector<TreeLine>& lines) {
  PrintLine(ForDisplay(lines.front().path));
  std::vector<std::string> indents = {""};
  for (const TreeLine& line : std::span(lines).subspan(1)) {
    indents.resize(line.depth);
    PrintLine(Cat(indents.back(), line.last ? "└── " : "├── ", ForDisplay(LastName(line.path)),
                  S_ISLNK(line.type) ? Cat(" -> ", ForDisplay(line.target)) : ""));
    indents.push_back(Cat(indents.back(), line.last ? "    " : "│   "));
  }
}

}  // namespace

absl::Status ShowTree(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  EntryPrinter printer(arguments);
  size_t directories = 0;
  size_t files = 0;
  for (const std::string& top : PathsOrRoot(arguments)) {
    const absl::StatusOr<std::vector<TreeLine>> lines = ReadTreeLines(invocation, top);
    invocation.Report(lines.status());
    if (!lines.ok()) continue;
    if (!arguments.json) DrawTree(*lines);
    for (const TreeLine& line : *lines) {
      ++(S_ISDIR(line.type) ? directories : files);
      if (arguments.json) printer.Print(line.path, line.path, line.type, std::nullopt, "");
    }
  }
  printer.Finish();
  if (!arguments.json) PrintLine(Cat("\n", directories, " directories, ", files, " files"));
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
