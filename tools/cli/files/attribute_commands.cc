// chmod and chown.
#include <sys/stat.h>

#include <algorithm>
#include <functional>
#include <map>
#include <optional>
#include <utility>

#include "absl/strings/str_split.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "libfs/namespace/tree_client.h"
#include "tools/cli/commands.h"
#include "tools/cli/files/accounts.h"

namespace kestrelfs::cli {

namespace {

// The bits that "u", "g", "o" or "a" stands for.
uint32_t BitsOfClass(char letter) {
  return letter == 'u' ? 04700 : letter == 'g' ? 02070 : letter == 'o' ? 01007 : 07777;
}

// The bits that a letter after an operator stands for, in all three classes.
std::optional<uint32_t> BitsOfRight(char letter, uint32_t mode) {
  switch (letter) {
    case 'r':
      return 0444;
    case 'w':
      return 0222;
    case 'x':
      return 0111;
    case 'X':
      return S_ISDIR(mode) || (mode & 0111) != 0 ? 0111 : 0;
    case 's':
      return 06000;
    case 't':
      return 01000;
    case 'u':
    case 'g':
    case 'o':
      return (mode >> (letter == 'u' ? 6 : letter == 'g' ? 3 : 0) & 7) * 0111;
    default:
      return std::nullopt;
  }
}

// One clause, such as "ug+rw-x". `mode` has its type bits.
std::optional<uint32_t> ApplyClause(std::string_view clause, uint32_t mode, uint32_t mask) {
  uint32_t classes = 0;
  for (; !clause.empty() && std::string_view("ugoa").find(clause[0]) != std::string_view::npos;
       clause.remove_prefix(1))
    classes |= BitsOfClass(clause[0]);
  if (clause.empty() || clause.find_first_of("+-=") != 0) return std::nullopt;
  while (!clause.empty()) {
    const std::string_view rights = clause.substr(1, clause.find_first_of("+-=", 1) - 1);
    uint32_t bits = 0;
    for (const char letter : rights) {
      const std::optional<uint32_t> more = BitsOfRight(letter, mode);
      if (!more) return std::nullopt;
      bits |= *more;
    }
    bits &= classes == 0 ? ~mask : classes;
    // As with GNU's, a directory keeps the set-id bits that go unmentioned.
    if (clause[0] == '=')
      mode &= ~((classes == 0 ? 07777 : classes) & (S_ISDIR(mode) ? 01777 : 07777));
    mode = clause[0] == '-' ? mode & ~bits : mode | bits;
    clause.remove_prefix(1 + rights.size());
  }
  return mode;
}

// What the mode that chmod was given makes of `mode`. Nothing if it is malformed.
std::optional<uint32_t> ApplyMode(const std::string& text, uint32_t mode, uint32_t mask) {
  if (!text.empty() && text.size() <= 5 &&
      text.find_first_not_of("01234567") == std::string::npos) {
    const auto bits = static_cast<uint32_t>(std::stoul(text, nullptr, 8));
    if (bits > ALLPERMS) return std::nullopt;
    return bits | (S_ISDIR(mode) && text.size() < 5 ? mode & 06000 : 0);
  }
  for (const absl::string_view clause : absl::StrSplit(text, ',')) {
    const std::optional<uint32_t> changed = ApplyClause(FromAbsl(clause), mode, mask);
    if (!changed) return std::nullopt;
    mode = *changed;
  }
  return mode & ALLPERMS;
}

// Nothing for a file that is to stay as it is.
using AttributeRule = std::function<std::optional<AttributeChange>(const FileInfo&)>;

// Changes what is at a path, and with -R all below it, in batches. It follows no symlink there. An
// error goes to the invocation, and the rest is still changed.
class AttributeChanger {
 public:
  AttributeChanger(Invocation& invocation, const AttributeRule& rule, std::string top)
      : invocation_(invocation), rule_(rule), tree_(invocation.client(), std::move(top)) {}

  void Add(const std::string& path, const FileInfo& info, bool follow) {
    const bool enters = info.is_directory() && invocation_.arguments().recursive;
    if (enters) unlisted_.push_back({path, info.inode});
    std::optional<AttributeChange> change = rule_(info);
    if (!change) return;
    change->follow_symlinks = follow;
    constexpr uint32_t kToEnter = S_IRUSR | S_IXUSR;
    const bool shuts = enters && change->mode && (*change->mode & kToEnter) != kToEnter;
    Changes& changes = shuts ? last_[std::ranges::count(path, '/')] : next_;
    changes.paths.push_back(path);
    changes.changes.push_back(*change);
    if (next_.paths.size() >= kBatchWindow) Apply(next_);
  }

  void Finish() {
    for (Apply(next_); !unlisted_.empty(); Apply(next_)) {
      const auto first =
          unlisted_.end() - static_cast<ptrdiff_t>(std::min(unlisted_.size(), kBatchWindow));
      const std::vector<libfs::TreeClient::Directory> round(first, unlisted_.end());
      unlisted_.erase(first, unlisted_.end());
      auto visit = [this](const std::string& directory,
                          absl::StatusOr<std::vector<DirEntry>> part) {
        invocation_.Report(part.status());
        for (const DirEntry& entry : std::move(part).value_or(std::vector<DirEntry>())) {
          if (entry.info) Add(JoinPath(directory, entry.name), *entry.info, /*follow=*/false);
        }
        return absl::OkStatus();
      };
      invocation_.Report(tree_.ListMany(round, {.with_info = true}, visit));
    }
    for (auto& [depth, changes] : last_) Apply(changes);
  }

 private:
  struct Changes {
    std::vector<std::string> paths;
    std::vector<AttributeChange> changes;  // In step.
  };

  void Apply(Changes& changes) {
    for (const absl::Status& status : tree_.SetAttributesMany(changes.paths, changes.changes))
      invocation_.Report(status);
    changes = {};
  }

  Invocation& invocation_;
  const AttributeRule& rule_;
  const libfs::TreeClient tree_;
  std::vector<libfs::TreeClient::Directory> unlisted_;
  Changes next_;
  // Of the directories that would shut their owner out, deepest first.
  std::map<ptrdiff_t, Changes, std::greater<>> last_;
};

void ChangeAttributes(Invocation& invocation, const AttributeRule& rule) {
  const Arguments& arguments = invocation.arguments();
  const bool follow = !arguments.no_dereference;
  const auto infos = invocation.client().StatMany(arguments.paths, {.follow_symlinks = follow});
  AttributeChanger files(invocation, rule, "/");
  for (size_t i = 0; i < infos.size(); ++i) {
    invocation.Report(infos[i].status());
    if (!infos[i].ok()) continue;
    if (!arguments.recursive || !infos[i]->is_directory()) {
      files.Add(arguments.paths[i], *infos[i], follow);
      continue;
    }
    AttributeChanger tree(invocation, rule, arguments.paths[i]);
    tree.Add(arguments.paths[i], *infos[i], follow);
    tree.Finish();
  }
  files.Finish();
}

absl::StatusOr<AttributeChange> ParseOwner(const std::string& text) {
  const size_t colon = std::min(text.find(':'), text.size());
  const std::string group = text.substr(std::min(colon + 1, text.size()));
  AttributeChange change;
  if (colon > 0) {
    KFS_ASSIGN_OR_RETURN(change.uid, UserNamed(text.substr(0, colon)));
  }
  if (colon < text.size() || colon == 0) {
    KFS_ASSIGN_OR_RETURN(change.gid, GroupNamed(group));
  }
  return change;
}

}  // namespace

absl::Status ChangeMode(Invocation& invocation) {
  const std::string& text = invocation.arguments().change;
  const mode_t mask = umask(0);
  umask(mask);
  if (!ApplyMode(text, 0, mask))
    return invocation.WrongUsage(Cat(Quote(text), " is not a mode, such as 644 or u+x,go-w"));
  ChangeAttributes(invocation, [&](const FileInfo& info) -> std::optional<AttributeChange> {
    if (info.is_symlink()) return std::nullopt;
    return AttributeChange{.mode = ApplyMode(text, info.mode, mask)};
  });
  return absl::OkStatus();
}

absl::Status ChangeOwner(Invocation& invocation) {
  const absl::StatusOr<AttributeChange> change = ParseOwner(invocation.arguments().change);
  if (!change.ok()) return invocation.WrongUsage(FromAbsl(change.status().message()));
  ChangeAttributes(invocation, [&](const FileInfo&) { return *change; });
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
