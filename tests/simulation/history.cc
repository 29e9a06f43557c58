#include "tests/simulation/history.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cerrno>
#include <map>
#include <set>

#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::simulation {

namespace {

// From each path to its size, which is 0 for a directory.
using Tree = std::map<std::string, uint64_t>;

bool HasParent(const Tree& tree, const std::string& path) {
  const size_t slash = path.rfind('/');
  return slash == 0 || tree.contains(path.substr(0, slash));
}

bool HasChildren(const Tree& tree, const std::string& path) {
  const auto next = tree.upper_bound(path);
  return next != tree.end() && next->first.starts_with(path + '/');
}

int RenameIn(Tree& tree, const std::string& from, const std::string& to) {
  if (!tree.contains(from) || !HasParent(tree, to)) return ENOENT;
  if (from == to) return 0;
  if (to.starts_with(from + '/')) return EINVAL;
  if (HasChildren(tree, to)) return ENOTEMPTY;
  tree.erase(to);
  Tree after;
  for (const auto& [path, size] : tree) {
    const bool moves = path == from || path.starts_with(from + '/');
    after[moves ? to + path.substr(from.size()) : path] = size;
  }
  tree = std::move(after);
  return 0;
}

// Gives the errno, or -1 for a stat or a snapshot that would find something else.
int RunOn(Tree& tree, const Call& call) {
  using enum Call::Kind;
  if (call.kind == kRename) return RenameIn(tree, call.path, call.to);
  const auto found = tree.find(call.path);
  if (call.kind == kWrite || call.kind == kMkdir) {
    if (!HasParent(tree, call.path)) return ENOENT;
    if (call.kind == kMkdir && found != tree.end()) return EEXIST;
    tree[call.path] = call.size;
    return 0;
  }
  if (found == tree.end()) return ENOENT;
  if (call.kind == kSnapshot) {
    const Tree below(tree.lower_bound(call.path + '/'), tree.lower_bound(call.path + '0'));
    return below == call.kept ? 0 : -1;
  }
  if (call.kind == kStat) return found->second == call.size ? 0 : -1;
  if (HasChildren(tree, call.path)) return ENOTEMPTY;
  tree.erase(found);
  return 0;
}

// Tries each call that could come next. `left` has a bit for each that has not run.
bool CanFinish(const std::vector<Call>& calls, uint64_t left, const Tree& tree,
               std::set<std::pair<uint64_t, Tree>>& dead_ends) {
  if (left == 0) return true;
  uint64_t first_end = UINT64_MAX;
  for (uint64_t rest = left; rest != 0; rest &= rest - 1)
    first_end = std::min(first_end, calls[std::countr_zero(rest)].end);
  for (uint64_t rest = left; rest != 0; rest &= rest - 1) {
    const Call& call = calls[std::countr_zero(rest)];
    if (call.start > first_end) continue;
    Tree after = tree;
    if (RunOn(after, call) != call.error) continue;
    const uint64_t others = left & ~(rest & -rest);
    // One that changes nothing loses no order by going first.
    if (call.kind == Call::Kind::kStat || call.kind == Call::Kind::kSnapshot || call.error != 0)
      return CanFinish(calls, others, tree, dead_ends);
    if (!dead_ends.empty() && dead_ends.contains({others, after})) continue;
    if (CanFinish(calls, others, after, dead_ends)) return true;
    dead_ends.emplace(others, std::move(after));
  }
  return false;
}

}  // namespace

std::string Call::Describe() const {
  constexpr std::array kNames = {"stat", "write", "unlink", "mkdir", "rmdir", "rename", "snapshot"};
  return Cat("[", start, ", ", end, "] ", kNames[static_cast<size_t>(kind)], " ", path,
             to.empty() ? "" : " ", to, ": ",
             error == 0 ? Cat("ok, ", size) : std::string(ErrnoText(error)));
}

bool IsLinearizable(const std::vector<Call>& calls) {
  Require(calls.size() < 64, "the history is too long");
  std::set<std::pair<uint64_t, Tree>> dead_ends;
  return CanFinish(calls, (uint64_t{1} << calls.size()) - 1, {}, dead_ends);
}

}  // namespace kestrelfs::simulation
