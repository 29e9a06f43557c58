// ls, stat and du.
#include <cstdio>
#include <nlohmann/json.hpp>

#include "absl/strings/str_format.h"
#include "cli/commands.h"
#include "cli/entry_printer.h"
#include "cli/output.h"
#include "common/path.h"
#include "common/status.h"
#include "common/strings.h"

namespace kestrelfs::cli {

namespace {

std::vector<std::string> PathsOrRoot(const Arguments& arguments) {
  return arguments.paths.empty() ? std::vector<std::string>{"/"} : arguments.paths;
}

class Lister {
 public:
  explicit Lister(const Invocation& invocation)
      : client_(invocation.client()),
        arguments_(invocation.arguments()),
        options_{arguments_.long_listing || arguments_.json} {}

  absl::Status List(const std::string& path) {
    absl::StatusOr<FileInfo> info = client_.Stat(path);
    if (!info.ok() || !info->is_directory()) {
      KFS_ASSIGN_OR_RETURN(const FileInfo own, client_.Lstat(path));
      Print(path, path, own.mode, own);
      return absl::OkStatus();
    }
    if (arguments_.recursive) {
      return client_.Walk(
          path,
          [this](const std::string& directory, std::span<const DirEntry> entries) {
            return PrintEntries(directory, entries);
          },
          options_);
    }
    if (arguments_.paths.size() > 1 && !arguments_.json) PrintLine(Cat(ForDisplay(path), ":"));
    for (DirCursor cursor; !cursor.done;) {
      KFS_ASSIGN_OR_RETURN(const std::vector<DirEntry> entries,
                           client_.ReadDirPage(path, cursor, options_));
      KFS_RETURN_IF_ERROR(PrintEntries(path, entries));
    }
    return absl::OkStatus();
  }

  void Finish() const { printer_.Finish(); }

 private:
  absl::Status PrintEntries(const std::string& directory, std::span<const DirEntry> entries) {
    std::vector<std::string> subdirectories;
    for (const DirEntry& entry : entries) {
      if (entry.info && entry.info->is_directory())
        subdirectories.push_back(JoinPath(directory, entry.name));
    }
    const auto exact =
        client_.StatMany(subdirectories, {.follow_symlinks = false, .exact_directories = true});
    auto next_exact = exact.begin();
    for (const DirEntry& entry : entries) {
      std::optional<FileInfo> info = entry.info;
      if (info && info->is_directory()) info = (next_exact++)->value_or(*info);
      const std::string path = JoinPath(directory, entry.name);
      Print(path, arguments_.recursive ? path : entry.name, entry.type, info);
    }
    return absl::OkStatus();
  }

  void Print(const std::string& path, const std::string& shown, uint32_t type,
             const std::optional<FileInfo>& info) {
    const bool shows_link = S_ISLNK(type) && arguments_.long_listing;
    printer_.Print(path, shown, type, info, shows_link ? client_.ReadLink(path).value_or("?") : "");
  }

  const Client& client_;
  const Arguments& arguments_;
  const ListOptions options_;
  EntryPrinter printer_{arguments_};
};

absl::StatusOr<Json> StatOne(const Invocation& invocation, const std::string& path) {
  const Client& client = invocation.client();
  KFS_ASSIGN_OR_RETURN(const FileInfo info, client.Stat(path, {invocation.arguments().follow,
                                                               /*exact_directories=*/true}));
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
  if (info.totals) rows.push_back({"children", Cat(info.totals->children)});
  if (info.is_symlink()) {
    KFS_ASSIGN_OR_RETURN(const std::string target, client.ReadLink(path));
    SetBytes(json, "target", target);
    rows.push_back({"target", ForDisplay(target)});
  }
  if (!invocation.arguments().json) PrintTable(rows);
  return json;
}

absl::StatusOr<Json> SumOne(const Invocation& invocation, const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const TreeSize size, invocation.client().MeasureTree(path));
  const auto [bytes, files, directories] = size;
  Json json;
  SetBytes(json, "path", path);
  json.update({{"bytes", bytes}, {"files", files}, {"directories", directories}});
  if (!invocation.arguments().json)
    PrintLine(
        Cat(bytes, " bytes (", HumanBytes(bytes), ") in ", files, " files\t", ForDisplay(path)));
  return json;
}

// With --json, prints an object for one path and an array for several.
absl::Status ForEachPath(Invocation& invocation,
                         absl::StatusOr<Json> (*report)(const Invocation&, const std::string&)) {
  const std::vector<std::string> paths = PathsOrRoot(invocation.arguments());
  Json all = Json::array();
  for (const std::string& path : paths) {
    const absl::StatusOr<Json> one = report(invocation, path);
    invocation.Report(one.status());
    if (one.ok()) all.push_back(*one);
  }
  if (invocation.arguments().json && (paths.size() > 1 || !all.empty()))
    PrintJson(paths.size() > 1 ? all : all.front());
  return absl::OkStatus();
}

}  // namespace

absl::Status List(Invocation& invocation) {
  Lister lister(invocation);
  for (const std::string& path : PathsOrRoot(invocation.arguments()))
    invocation.Report(lister.List(path));
  lister.Finish();
  return absl::OkStatus();
}

absl::Status Stat(Invocation& invocation) { return ForEachPath(invocation, StatOne); }

absl::Status DiskUsage(Invocation& invocation) { return ForEachPath(invocation, SumOne); }

}  // namespace kestrelfs::cli
