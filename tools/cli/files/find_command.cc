#include <fnmatch.h>
#include <sys/stat.h>

#include <algorithm>
#include <cstdio>
#include <functional>
#include <map>
#include <utility>

#include "absl/strings/numbers.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "libfs/namespace/tree_client.h"
#include "tools/cli/commands.h"
#include "tools/cli/files/accounts.h"
#include "tools/cli/files/entry_printer.h"

namespace kestrelfs::cli {

namespace {

struct FoundFile {
  const std::string& path;
  const std::string& name;
  uint32_t type;
  FileInfo info;  // Only if a test needs it.
};

using FindTest = std::function<bool(const FoundFile&)>;

// "+N" for more, "-N" for less and "N" for just that, of what `measure` gives.
absl::StatusOr<FindTest> Comparison(std::string_view text,
                                    std::function<int64_t(const FileInfo&)> measure) {
  const int sign = text.starts_with('+') ? 1 : text.starts_with('-') ? -1 : 0;
  const std::string digits(text.substr(sign == 0 ? 0 : 1));
  int64_t bound = 0;
  if (digits.find_first_not_of("0123456789") != std::string::npos ||
      !absl::SimpleAtoi(digits, &bound))
    return Error(EINVAL, "it takes N, +N or -N");
  return [sign, bound, measure = std::move(measure)](const FoundFile& file) {
    const int64_t value = measure(file.info);
    return (value > bound ? 1 : value < bound ? -1 : 0) == sign;
  };
}

// As for find(1), a size is rounded up to its unit.
absl::StatusOr<FindTest> SizeTest(std::string_view text) {
  const std::map<char, uint64_t> units = {{'c', 1},    {'b', 512},  {'k', kKiB},
                                          {'K', kKiB}, {'M', kMiB}, {'G', kGiB}};
  const auto found = units.find(text.empty() ? '\0' : text.back());
  const uint64_t unit = found == units.end() ? 512 : found->second;
  if (found != units.end()) text.remove_suffix(1);
  return Comparison(text, [unit](const FileInfo& info) {
    return static_cast<int64_t>((info.size + unit - 1) / unit);
  });
}

absl::StatusOr<FindTest> AgeTest(std::string_view text, Duration unit) {
  return Comparison(text, [unit, now = WallNanos()](const FileInfo& info) {
    return now / unit.count() - info.mtime_ns / unit.count() -
           (now % unit.count() < info.mtime_ns % unit.count() ? 1 : 0);
  });
}

absl::StatusOr<FindTest> TypeTest(const std::string& letter) {
  const std::map<std::string, uint32_t> types = {{"f", S_IFREG}, {"d", S_IFDIR},  {"l", S_IFLNK},
                                                 {"p", S_IFIFO}, {"s", S_IFSOCK}, {"c", S_IFCHR},
                                                 {"b", S_IFBLK}};
  const auto found = types.find(letter);
  if (found == types.end()) return Error(EINVAL, "it takes one of f, d, l, p, s, c and b");
  return [type = found->second](const FoundFile& file) { return (file.type & S_IFMT) == type; };
}

absl::StatusOr<FindTest> ParseFindTest(const Client& client, const std::string& name,
                                       const std::string& value) {
  if (name == "type") return TypeTest(value);
  if (name == "size") return SizeTest(value);
  if (name == "mtime") return AgeTest(value, std::chrono::hours(24));
  if (name == "mmin") return AgeTest(value, std::chrono::minutes(1));
  if (name == "newer") {
    KFS_ASSIGN_OR_RETURN(const FileInfo other, client.Stat(value, {.exact_directories = true}));
    return [time = other.mtime_ns](const FoundFile& file) { return file.info.mtime_ns > time; };
  }
  if (name == "user" || name == "group") {
    KFS_ASSIGN_OR_RETURN(const uint32_t id, name == "user" ? UserNamed(value) : GroupNamed(value));
    return [id, field = name == "user" ? &FileInfo::uid : &FileInfo::gid](const FoundFile& file) {
      return file.info.*field == id;
    };
  }
  return [value, whole = name == "path",
          flags = name == "iname" ? FNM_CASEFOLD : 0](const FoundFile& file) {
    return fnmatch(value.c_str(), (whole ? file.path : file.name).c_str(), flags) == 0;
  };
}

// Runs one `find`. An error goes to the invocation, and the search goes on.
class Finder {
 public:
  explicit Finder(Invocation& invocation) : invocation_(invocation) {}

  absl::Status ParseTests() {
    for (const auto& [option, values] : arguments_.tests) {
      const bool inverted = option.starts_with("not-");
      const std::string name = option.substr(inverted ? 4 : 0);
      for (const std::string& value : values) {
        absl::StatusOr<FindTest> test = ParseFindTest(invocation_.client(), name, value);
        const absl::Status status = Annotate(test.status(), Cat("-", name, " ", Quote(value)));
        if (ErrorNumber(status) == EINVAL)
          return invocation_.WrongUsage(FromAbsl(status.message()));
        KFS_RETURN_IF_ERROR(status);
        tests_.emplace_back(*std::move(test), inverted);
        options_.with_info |= !name.ends_with("name") && name != "path" && name != "type";
      }
    }
    options_.exact_directories = options_.with_info;
    return absl::OkStatus();
  }

  absl::Status Search(const std::string& top) {
    const Client& client = invocation_.client();
    KFS_ASSIGN_OR_RETURN(const FileInfo info,
                         client.Stat(top, {.follow_symlinks = false, .exact_directories = true}));
    Visit(top, {std::string(LastName(top)), info.inode, info.mode, info}, 0);
    if (!info.is_directory()) return absl::OkStatus();
    const size_t below = JoinPath(top, "x").size() - 1;
    auto visit = [&](const std::string& path, const absl::StatusOr<DirEntry>& entry) {
      if (entry.ok()) {
        Visit(path, *entry, 1 + std::ranges::count(std::string_view(path).substr(below), '/'));
      } else if (ErrorNumber(entry.status()) != ENOENT) {
        invocation_.Report(entry.status());
      }
      return absl::OkStatus();
    };
    return libfs::TreeClient(client, top)
        .WalkSorted(info.inode, options_, visit, arguments_.max_depth.value_or(UINT32_MAX));
  }

  void Finish() const { printer_.Finish(); }

 private:
  void Visit(const std::string& path, const DirEntry& entry, size_t depth) {
    if (depth < arguments_.min_depth || (options_.with_info && !entry.info)) return;
    const FoundFile file{path, entry.name, entry.type, entry.info.value_or(FileInfo())};
    for (const auto& [test, inverted] : tests_) {
      if (test(file) == inverted) return;
    }
    if (!arguments_.null_ended) return printer_.Print(path, path, entry.type, entry.info, "");
    std::fwrite(path.c_str(), 1, path.size() + 1, stdout);
  }

  Invocation& invocation_;
  const Arguments& arguments_ = invocation_.arguments();
  ListOptions options_{.with_info = arguments_.json};
  std::vector<std::pair<FindTest, bool>> tests_;
  EntryPrinter printer_{arguments_};
};

}  // namespace

absl::Status Find(Invocation& invocation) {
  Finder finder(invocation);
  KFS_RETURN_IF_ERROR(finder.ParseTests());
  for (const std::string& path : PathsOrRoot(invocation.arguments()))
    invocation.Report(finder.Search(path));
  finder.Finish();
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
