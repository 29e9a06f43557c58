#include "common/rules/walk.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs {

namespace {

// The state of one walk, on the stack of the thread that walks. It borrows its arguments.
class Walker {
 public:
  Walker(const Caller& caller, Follow follow, DirectorySource& source, Walked& walked)
      : caller_(caller), follow_(follow), source_(source), walked_(walked) {}

  absl::Status Run(const Walked::Step& start, std::string_view path, int max_hops) {
    hops_left_ = max_hops;
    walked_.chain.assign({start});
    walked_.trailing_slash = false;
    walked_.follows_link = false;
    KFS_RETURN_IF_ERROR(Walk(path, /*ends_walk=*/follow_ != Follow::kEnter));
    if (walked_.last != Walked::Last::kName) walked_.key = walked_.chain.back().key;
    return absl::OkStatus();
  }

 private:
  // `path` is the user's path or a symlink's target. `ends_walk` says that nothing follows it.
  absl::Status Walk(std::string_view path, bool ends_walk) {
    if (path.starts_with('/')) walked_.chain.resize(1);
    walked_.last = Walked::Last::kRoot;
    size_t begin = path.find_first_not_of('/');
    while (begin != std::string_view::npos) {
      const size_t end = std::min(path.find('/', begin), path.size());
      const std::string_view name = path.substr(begin, end - begin);
      begin = path.find_first_not_of('/', end);
      if (!MayAccess(caller_, walked_.directory(), X_OK)) return Error(EACCES);
      if (name == ".") {
        walked_.last = Walked::Last::kDot;
      } else if (name == "..") {
        if (walked_.chain.size() > 1) walked_.chain.pop_back();
        walked_.last = Walked::Last::kDotDot;
      } else if (ends_walk && begin == std::string_view::npos) {
        walked_.trailing_slash |= end < path.size();
        return Arrive({walked_.directory().id, name});
      } else {
        KFS_RETURN_IF_ERROR(Enter({walked_.directory().id, name}));
      }
    }
    return absl::OkStatus();
  }

  absl::Status Enter(KeyView key) {
    if (key.name.size() > kMaxNameBytes) return Error(ENAMETOOLONG);
    DirectorySource::Found found;
    KFS_RETURN_IF_ERROR(source_.Find(key, found));
    if (S_ISLNK(found.node.mode)) return FollowLink(found.link_target, /*ends_walk=*/false);
    if (!S_ISDIR(found.node.mode)) return Error(ENOTDIR);
    walked_.chain.push_back({key, found.node});
    return absl::OkStatus();
  }

  absl::Status Arrive(KeyView key) {
    walked_.last = Walked::Last::kName;
    walked_.key = key;
    walked_.follows_link =
        follow_ == Follow::kAlways ||
        follow_ == (walked_.trailing_slash ? Follow::kIfSlash : Follow::kUnlessSlash);
    if (!walked_.follows_link) return absl::OkStatus();
    const std::string_view target = source_.KnownLink(key);
    return target.empty() ? absl::OkStatus() : FollowLink(target, /*ends_walk=*/true);
  }

  absl::Status FollowLink(std::string_view target, bool ends_walk) {
    return hops_left_-- == 0 ? Error(ELOOP) : Walk(target, ends_walk);
  }

  const Caller& caller_;
  const Follow follow_;
  DirectorySource& source_;
  Walked& walked_;
  int hops_left_ = 0;
};

}  // namespace

absl::StatusOr<Node> DirectorySource::FindBase(KeyView key, uint64_t id) {
  if (key.name.size() > kMaxNameBytes) return Error(ENAMETOOLONG);
  Found found;
  const absl::Status status = Find(key, found);
  if (ErrorNumber(status) != ENOENT && ErrorNumber(status) != ENOTDIR) KFS_RETURN_IF_ERROR(status);
  if (S_ISDIR(found.node.mode) && found.node.id == id) return found.node;
  return Error(ESTALE, "the directory was renamed or removed");
}

bool Walked::PassesThrough(uint64_t directory_id) const {
  return std::any_of(chain.begin(), chain.end(),
                     [&](const Step& step) { return step.node.id == directory_id; });
}

absl::Status WalkPath(std::string_view path, const Caller& caller, Follow follow,
                      DirectorySource& source, Walked& walked) {
  KFS_RETURN_IF_ERROR(CheckPath(path));
  DirectorySource::Found root;
  KFS_RETURN_IF_ERROR(source.Find({}, root));
  return Walker(caller, follow, source, walked).Run({{}, root.node}, path, kMaxSymlinkHops);
}

absl::Status WalkOnFrom(const Walked::Step& start, std::string_view rest, const Caller& caller,
                        Follow follow, DirectorySource& source, Walked& walked) {
  return Walker(caller, follow, source, walked).Run(start, rest, /*max_hops=*/0);
}

}  // namespace kestrelfs
