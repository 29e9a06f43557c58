#ifndef KESTRELFS_TOOLS_CLI_FILES_ENTRY_PRINTER_H_
#define KESTRELFS_TOOLS_CLI_FILES_ENTRY_PRINTER_H_

#include <cstdio>
#include <nlohmann/json.hpp>

#include "absl/strings/str_format.h"
#include "common/base/path.h"
#include "common/base/strings.h"
#include "kestrelfs/types.h"
#include "tools/cli/arguments.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

// Of the reports that are held whole: `tree` and `du -d`.
inline constexpr size_t kMaxReportLines = size_t{1} << 20;

inline std::vector<std::string> PathsOrRoot(const Arguments& arguments) {
  return arguments.paths.empty() ? std::vector<std::string>{"/"} : arguments.paths;
}

// Prints an array an element at a time, since a listing may not fit in memory.
class JsonArrayPrinter {
 public:
  void Add(const Json& element) {
    std::fputs(Cat(count_++ == 0 ? "[\n" : ",\n", ToText(element)).c_str(), stdout);
  }
  void Finish() const { PrintLine(count_ == 0 ? "[]" : "\n]"); }

 private:
  size_t count_ = 0;
};

inline void AddInfo(const FileInfo& info, Json& json) {
  json.update({{"inode", info.inode},
               {"mode", info.mode & ALLPERMS},
               {"uid", info.uid},
               {"gid", info.gid},
               {"size", info.size},
               {"atime_ns", info.atime_ns},
               {"mtime_ns", info.mtime_ns},
               {"ctime_ns", info.ctime_ns}});
  if (info.linked_bytes > 0) json["linked_bytes"] = info.linked_bytes;
  if (!info.totals) return;
  json.update({{"children", info.totals->children},
               {"subdirectories", info.totals->subdirectories},
               {"bytes", info.totals->bytes}});
}

// Prints the lines of `ls`, for a cluster or an archive. It borrows the arguments. Finish ends the
// JSON array, if there is one.
class EntryPrinter {
 public:
  explicit EntryPrinter(const Arguments& arguments) : arguments_(arguments) {}

  void Print(const std::string& path, const std::string& shown, uint32_t type,
             const std::optional<FileInfo>& info, const std::string& link_target) {
    if (arguments_.json) {
      Json json;
      SetBytes(json, "name", LastName(path));
      SetBytes(json, "path", path);
      json["type"] = TypeName(type);
      if (info) AddInfo(*info, json);
      return json_.Add(json);
    }
    if (!arguments_.long_listing) return PrintLine(ForDisplay(shown));
    const FileInfo known = info.value_or(FileInfo{});
    PrintLine(absl::StrFormat("%s %5d %5d %12d %s %s%s", ModeText(known.mode), known.uid, known.gid,
                              known.size, TimeText(known.mtime_ns), ForDisplay(shown),
                              S_ISLNK(type) ? Cat(" -> ", ForDisplay(link_target)) : ""));
  }

  void Finish() const {
    if (arguments_.json) json_.Finish();
  }

 private:
  const Arguments& arguments_;
  JsonArrayPrinter json_;
};

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_FILES_ENTRY_PRINTER_H_
