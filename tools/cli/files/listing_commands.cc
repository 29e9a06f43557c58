// ls, stat and du.
#include <algorithm>
#include <cstdio>
#include <map>
#include <nlohmann/json.hpp>

#include "absl/strings/str_format.h"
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

// Runs one `ls` on a cluster. An error goes to the invocation, and the other paths are still
// listed.
class Lister {
 public:
  explicit Lister(Invocation& invocation)
      : invocation_(invocation),
        client_(invocation.client()),
        arguments_(invocation.arguments()),
        options_{arguments_.long_listing || arguments_.json} {}

  void List(std::span<const std::string> paths) {
    const auto followed = client_.StatMany(paths);
    std::vector<std::string> others;
    for (size_t i = 0; i < paths.size(); ++i) {
      if (!followed[i].value_or(FileInfo{}).is_directory()) others.push_back(paths[i]);
    }
    const auto own = client_.StatMany(others, {.follow_symlinks = false});
    auto next_own = own.begin();
    const libfs::TreeClient anywhere(client_);
    for (size_t i = 0; i < paths.size(); ++i) {
      if (followed[i].value_or(FileInfo{}).is_directory()) {
        Flush(anywhere);
        const libfs::TreeClient tree(client_, paths[i]);
        const absl::Status listed = ListDirectory(tree);
        Flush(tree);
        invocation_.Report(listed);
      } else if (const absl::StatusOr<FileInfo>& info = *next_own++; info.ok()) {
        Add(anywhere, {paths[i], paths[i], info->mode, *info});
      } else {
        invocation_.Report(info.status());
      }
    }
    Flush(anywhere);
    printer_.Finish();
  }

 private:
  struct Row {
    std::string path;
    std::string shown;
    uint32_t type;
    std::optional<FileInfo> info;

    bool has_directory_info() const { return info && info->is_directory(); }
  };

  absl::Status ListDirectory(const libfs::TreeClient& tree) {
    auto add = [&](const std::string& directory, std::span<const DirEntry> entries) {
      for (const DirEntry& entry : entries) {
        const std::string path = JoinPath(directory, entry.name);
        Add(tree, {path, arguments_.recursive ? path : entry.name, entry.type, entry.info});
      }
      return absl::OkStatus();
    };
    if (arguments_.recursive) return client_.Walk(tree.top(), add, options_);
    if (arguments_.paths.size() > 1 && !arguments_.json)
      PrintLine(Cat(ForDisplay(tree.top()), ":"));
    for (DirCursor cursor; !cursor.done;) {
      KFS_ASSIGN_OR_RETURN(const std::vector<DirEntry> entries,
                           client_.ReadDirPage(tree.top(), cursor, options_));
      KFS_RETURN_IF_ERROR(add(tree.top(), entries));
    }
    return absl::OkStatus();
  }

  // Rows wait, so that what a listing lacks is asked for in batches.
  void Add(const libfs::TreeClient& tree, Row row) {
    rows_.push_back(std::move(row));
    if (rows_.size() >= kBatchWindow) Flush(tree);
  }

  void Flush(const libfs::TreeClient& tree) {
    auto shows_link = [&](const Row& row) { return S_ISLNK(row.type) && arguments_.long_listing; };
    std::vector<std::string> directories;
    std::vector<std::string> symlinks;
    for (const Row& row : rows_) {
      if (row.has_directory_info()) directories.push_back(row.path);
      if (shows_link(row)) symlinks.push_back(row.path);
    }
    const auto exact =
        tree.StatMany(directories, {.follow_symlinks = false, .exact_directories = true});
    const auto targets = tree.ReadLinkMany(symlinks);
    auto next_exact = exact.begin();
    auto next_target = targets.begin();
    for (Row& row : rows_) {
      if (row.has_directory_info()) row.info = (next_exact++)->value_or(*row.info);
      printer_.Print(row.path, row.shown, row.type, row.info,
                     shows_link(row) ? (next_target++)->value_or("?") : "");
    }
    rows_.clear();
  }

  Invocation& invocation_;
  const Client& client_;
  const Arguments& arguments_;
  const ListOptions options_;
  EntryPrinter printer_{arguments_};
  std::vector<Row> rows_;
};

// `target` is that of a symlink.
Json ShowStat(const Invocation& invocation, const std::string& path, const FileInfo& info,
              const std::string& target) {
  Json json;
  SetBytes(json, "path", path);
  json["type"] = TypeName(info.mode);
  AddInfo(info, json);
  json["nlink"] = info.nlink;
  std::vector<std::vector<std::string>> rows = {
      {"path", ForDisplay(path)},
      {"type", std::string(TypeName(info.mode))},
      {"size", Cat(info.size)},
      {"mode", absl::StrFormat("%04o %s", info.mode & ALLPERMS, ModeText(info.mode))},
      {"owner", Cat(info.uid, ":", info.gid)},
      {"inode", Cat(info.inode)},
      {"modified", TimeText(info.mtime_ns)},
      {"changed", TimeText(info.ctime_ns)}};
  if (info.linked_bytes > 0) rows.push_back({"linked", Cat(info.linked_bytes, " bytes")});
  if (info.totals) rows.push_back({"children", Cat(info.totals->children)});
  if (info.is_symlink()) {
    SetBytes(json, "target", target);
    rows.push_back({"target", ForDisplay(target)});
  }
  if (!invocation.arguments().json) PrintTable(rows);
  return json;
}

Json ShowSize(const Invocation& invocation, const std::string& path, const TreeSize& size) {
  const auto [bytes, files, directories] = size;
  Json json;
  SetBytes(json, "path", path);
  json.update({{"bytes", bytes}, {"files", files}, {"directories", directories}});
  if (!invocation.arguments().json)
    PrintLine(
        Cat(bytes, " bytes (", HumanBytes(bytes), ") in ", files, " files\t", ForDisplay(path)));
  return json;
}

// Of the directory `top`, and of those down to `levels` below it, each after those in it.
absl::StatusOr<std::vector<std::pair<std::string, TreeSize>>> SizesByDepth(const Client& client,
                                                                           const std::string& top,
                                                                           uint32_t levels) {
  std::map<std::string, TreeSize> sizes;
  const size_t below = JoinPath(top, "x").size() - 1;
  auto visit = [&](const std::string& directory, const TreeSize& own) {
    auto add_to = [&](const std::string& path) {
      TreeSize& sum = sizes[path];
      sum = {sum.bytes + own.bytes, sum.files + own.files, sum.directories + own.directories};
    };
    add_to(top);
    size_t end = below;
    for (uint32_t level = 0; level < levels && directory != top && end < directory.size();
         ++level) {
      end = directory.find('/', end + 1);
      add_to(directory.substr(0, end));
    }
    return sizes.size() <= kMaxReportLines
               ? absl::OkStatus()
               : Error(E2BIG, Cat(Quote(top), " has more than ", kMaxReportLines,
                                  " directories at those depths"));
  };
  KFS_RETURN_IF_ERROR(libfs::TreeClient(client, top).MeasureDirectories(visit));
  std::vector<std::pair<std::string, TreeSize>> ordered(sizes.begin(), sizes.end());
  auto slash_first = [](char a, char b) {
    return (a == '/' ? 0 : static_cast<uint8_t>(a)) < (b == '/' ? 0 : static_cast<uint8_t>(b));
  };
  std::ranges::sort(ordered, [&](const auto& a, const auto& b) {
    if (b.first.starts_with(JoinPath(a.first, "")) || a.first == b.first) return false;
    return a.first.starts_with(JoinPath(b.first, "")) ||
           std::ranges::lexicographical_compare(a.first, b.first, slash_first);
  });
  return ordered;
}

absl::Status ShowSizesByDepth(Invocation& invocation, uint32_t levels) {
  const Client& client = invocation.client();
  JsonArrayPrinter printer;
  for (const std::string& top : PathsOrRoot(invocation.arguments())) {
    absl::StatusOr<std::vector<std::pair<std::string, TreeSize>>> sizes;
    if (client.Lstat(top).value_or(FileInfo()).is_directory()) {
      sizes = SizesByDepth(client, top, levels);
    } else if (const absl::StatusOr<TreeSize> size = client.MeasureTree(top); size.ok()) {
      sizes.emplace().emplace_back(top, *size);
    } else {
      sizes = size.status();
    }
    invocation.Report(sizes.status());
    if (!sizes.ok()) continue;
    for (const auto& [path, size] : *sizes) {
      const Json json = ShowSize(invocation, path, size);
      if (invocation.arguments().json) printer.Add(json);
    }
  }
  if (invocation.arguments().json) printer.Finish();
  return absl::OkStatus();
}

// With --json, prints an object for one path and an array for several, or for a pattern.
absl::Status ForEachPath(Invocation& invocation, const std::vector<std::string>& paths,
                         absl::FunctionRef<absl::StatusOr<Json>(size_t index)> report) {
  Json all = Json::array();
  for (size_t i = 0; i < paths.size(); ++i) {
    const absl::StatusOr<Json> one = report(i);
    invocation.Report(one.status());
    if (one.ok()) all.push_back(*one);
  }
  const bool several = paths.size() > 1 || invocation.arguments().has_patterns;
  if (invocation.arguments().json && (several || !all.empty()))
    PrintJson(several ? all : all.front());
  return absl::OkStatus();
}

}  // namespace

absl::Status List(Invocation& invocation) {
  Lister(invocation).List(PathsOrRoot(invocation.arguments()));
  return absl::OkStatus();
}

absl::Status Stat(Invocation& invocation) {
  const std::vector<std::string> paths = PathsOrRoot(invocation.arguments());
  const auto infos = invocation.client().StatMany(
      paths, {invocation.arguments().follow, /*exact_directories=*/true});
  std::vector<std::string> symlinks;
  for (size_t i = 0; i < paths.size(); ++i) {
    if (infos[i].ok() && infos[i]->is_symlink()) symlinks.push_back(paths[i]);
  }
  const auto targets = libfs::TreeClient(invocation.client()).ReadLinkMany(symlinks);
  auto next_target = targets.begin();
  return ForEachPath(invocation, paths, [&](size_t i) -> absl::StatusOr<Json> {
    KFS_RETURN_IF_ERROR(infos[i].status());
    std::string target;
    if (infos[i]->is_symlink()) {
      KFS_ASSIGN_OR_RETURN(target, *next_target++);
    }
    return ShowStat(invocation, paths[i], *infos[i], target);
  });
}

absl::Status DiskUsage(Invocation& invocation) {
  const std::vector<std::string> paths = PathsOrRoot(invocation.arguments());
  if (const std::optional<uint32_t> levels = invocation.arguments().max_depth)
    return ShowSizesByDepth(invocation, *levels);
  return ForEachPath(invocation, paths, [&](size_t i) -> absl::StatusOr<Json> {
    KFS_ASSIGN_OR_RETURN(const TreeSize size, invocation.client().MeasureTree(paths[i]));
    return ShowSize(invocation, paths[i], size);
  });
}

}  // namespace kestrelfs::cli
