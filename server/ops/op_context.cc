#include "server/ops/op_context.h"

#include <sys/stat.h>

#include <algorithm>
#include <array>

#include "common/base/limits.h"
#include "common/rules/catalog.h"
#include "common/rules/records.h"
#include "common/rules/route.h"
#include "server/namespace/handover_records.h"

namespace kestrelfs::server {

namespace {

bool HasDots(std::string_view path) {
  for (; !LastName(path).empty(); path = ParentPath(path)) {
    if (LastName(path) == "." || LastName(path) == "..") return true;
  }
  return false;
}

}  // namespace

absl::Status OpContext::Need(Task::Need need) {
  task_.need = need;
  return absl::CancelledError();  // Never seen by a caller, and free to make.
}

absl::Status OpContext::Advise(v1::Result::Advice advice, const absl::Status& cause) {
  result_.set_advice(advice);
  return cause;
}

absl::Status OpContext::Find(KeyView key, Found& found) {
  if (view().IsCatalogKey(key)) return FindInCatalog(key, found.node);
  if (const std::optional<Node> directory = run_.replica.Find(key)) {
    found.node = *directory;
    return absl::OkStatus();
  }
  found.link_target = KnownLink(key);
  if (!found.link_target.empty()) {
    found.node.mode = S_IFLNK;
    return absl::OkStatus();
  }
  for (const Finding& finding : task_.findings) {
    if (KeyView::Decode(finding.key) == key) return Error(finding.mode == 0 ? ENOENT : ENOTDIR);
  }
  task_.wanted_key = key.Encode();
  const v1::Snapshot* const within = SnapshotOf(key.parent);
  task_.wanted_snapshot = within == nullptr ? 0 : within->number();
  return Need(Task::Need::kDirectory);
}

std::string_view OpContext::KnownLink(KeyView key) {
  for (const Finding& finding : task_.findings) {
    if (S_ISLNK(finding.mode) && KeyView::Decode(finding.key) == key) return finding.link_target;
  }
  for (const v1::Forwarding::Symlink& link : op().forwarding().symlinks()) {
    if (rules::ViewOf(link.key()) == key) return link.target();
  }
  return {};
}

absl::Status OpContext::Claim(KeyView key) {
  if (key.name.size() > kMaxNameBytes) return Error(ENAMETOOLONG);
  if (view().IsMoving(key)) return Need(Task::Need::kWait);
  claimed_ = key;
  task_.owner = view().Owner(key);
  if (task_.owner != group()) return Need(Task::Need::kForward);
  KFS_ASSIGN_OR_RETURN(const uint64_t holder, shard().LockHolder(key));
  return holder == 0 ? absl::OkStatus() : AwaitUnlock(key.Encode());
}

absl::Status OpContext::AwaitUnlock(std::string_view key) {
  task_.wanted_key = key;
  return Need(Task::Need::kWait);
}

absl::Status OpContext::CheckRoute() {
  if (!op().has_route()) return absl::OkStatus();
  return rules::CheckRoute(op().route(), *this);
}

absl::Status OpContext::Resolve(Follow follow, bool refuse_slash, Target& target) {
  KFS_RETURN_IF_ERROR(CheckRoute());
  const Walked& walked = target.walked;
  for (;;) {
    KFS_RETURN_IF_ERROR(Walk(follow, target.walked));
    const bool named = walked.last == Walked::Last::kName;
    if (refuse_slash && named && walked.trailing_slash) return Error(EISDIR);
    KFS_ASSIGN_OR_RETURN(target.exists, Read(walked.key, SnapshotOf(walked.key.parent)));
    if (op().has_base()) rules::SetKey(walked.key, *result_.mutable_key());
    if (!walked.follows_link || !S_ISLNK(inode().mode())) return CheckWritable(target.exists);
    // The next walk goes through this link, and counts it towards ELOOP.
    Finding link{walked.key.Encode(), inode().mode(), inode().link_target()};
    task_.findings.push_back(std::move(link));
  }
}

absl::Status OpContext::Locate(Follow follow, Target& target) {
  return Resolve(follow, /*refuse_slash=*/false, target);
}

absl::Status OpContext::LocateFile(Follow follow, Target& target) {
  return op().has_handle() ? FollowHandle(target) : Resolve(follow, /*refuse_slash=*/true, target);
}

absl::Status OpContext::LocateExisting(Follow follow, Target& target) {
  if (op().has_handle()) return FollowHandle(target);
  KFS_RETURN_IF_ERROR(Locate(follow, target));
  if (!target.exists) return Error(ENOENT);
  if (target.walked.trailing_slash && !S_ISDIR(inode().mode())) return Error(ENOTDIR);
  return FollowStub();
}

absl::Status OpContext::FollowStub() {
  return inode().stub() ? SendOn(HomeKey(inode().id()).view(), inode().id()) : absl::OkStatus();
}

absl::Status OpContext::SendOn(KeyView key, uint64_t inode_id) {
  rules::SetKey(key, *result_.mutable_key());
  inode().set_id(inode_id);
  return Advise(v1::Result::FOLLOW_KEY, Error(ESTALE, "the file is at another key"));
}

absl::Status OpContext::FollowHandle(Target& target) {
  const v1::Handle& handle = op().handle();
  by_handle_ = true;
  KFS_RETURN_IF_ERROR(CheckRoute());
  target.walked.key = rules::ViewOf(handle.key());
  KFS_ASSIGN_OR_RETURN(target.exists, ReadKey(handle.key()));
  *result_.mutable_key() = handle.key();
  const uint64_t number = found_in_ == nullptr ? 0 : found_in_->number();
  if (target.exists && FlipId(number, inode().id()) == handle.inode_id()) {
    KFS_RETURN_IF_ERROR(CheckWritable(/*exists=*/true));
    return FollowStub();
  }
  if (read_only_) return Error(ESTALE, "the snapshot has no such file");
  if (op().has_route()) return Error(ESTALE, "the file was renamed or removed");

  v1::Departure departure;
  KFS_ASSIGN_OR_RETURN(target.exists,
                       shard().GetDeparture(target.key(), handle.inode_id(), departure));
  if (!target.exists) {
    return Error(ESTALE, "the file was removed or renamed while this client was out of touch");
  }
  if (departure.has_renamed_to())
    return SendOn(rules::ViewOf(departure.renamed_to()), handle.inode_id());
  inode() = departure.orphan();
  return absl::OkStatus();
}

absl::Status OpContext::Enter(Walked& walked) { return Walk(Follow::kEnter, walked); }

absl::Status OpContext::WalkTo(std::string_view path, const v1::Handle* base, Walked& walked) {
  return Walk(path, base, Follow::kNever, walked);
}

absl::Status OpContext::Walk(Follow follow, Walked& walked) {
  return Walk(op().path(), op().has_base() ? &op().base() : nullptr, follow, walked);
}

absl::Status OpContext::Walk(std::string_view path, const v1::Handle* base, Follow follow,
                             Walked& walked) {
  claimed_.reset();  // It may have borrowed from a finding that has moved.
  const auto& links = op().forwarding().symlinks();
  if (links.size() > kMaxSymlinkHops + 1) return Error(ELOOP);
  for (const v1::Forwarding::Symlink& link : links) KFS_RETURN_IF_ERROR(CheckPath(link.target()));
  const bool cacheable = run_.replica.caches_prefixes() && links.empty() && task_.findings.empty();
  const std::string_view prefix = cacheable ? PrefixCache::PrefixOf(path) : std::string_view();
  if (base != nullptr &&
      (prefix.empty() || base->inode_id() != kRootId || rules::ViewOf(base->key()) != KeyView())) {
    if (!path.empty()) KFS_RETURN_IF_ERROR(CheckPath(path));
    KFS_ASSIGN_OR_RETURN(const Node top, FindDirectory(*base));
    return WalkOnFrom({rules::ViewOf(base->key()), top}, path, caller_, follow, *this, walked);
  }
  if (prefix.empty()) return WalkPath(path, caller_, follow, *this, walked);

  KFS_RETURN_IF_ERROR(CheckPath(path));
  PrefixCache& prefixes = run_.replica.prefixes();
  std::optional<Walked::Step> start = prefixes.Find(prefix, caller_, run_.replica.invalidations());
  if (start && IsWithinSnapshot(start->node.id) && view().catalog().shown()) {
    // The catalog's changes invalidate nothing, and the cache knows no gates.
    entered_ = view().FindSnapshot(prefixes.SnapshotOf(prefix));
    if (entered_ == nullptr || !rules::PassesGates(caller_, *entered_)) start.reset();
  }
  if (!start) {
    KFS_RETURN_IF_ERROR(WalkPath(prefix, caller_, Follow::kEnter, *this, walked));
    start = walked.chain.back();
    // With a dot in it, a prefix passes through other directories than its chain's.
    if (walked.chain.size() > 1 && !HasDots(prefix)) {
      const v1::Snapshot* const within = SnapshotOf(start->node.id);
      prefixes.Insert(prefix, walked.chain, run_.replica.invalidations(),
                      within == nullptr ? 0 : within->number());
    }
  }
  return WalkOnFrom(*start, path.substr(prefix.size()), caller_, follow, *this, walked);
}

absl::Status OpContext::AwaitLocksUnder(uint64_t directory) {
  if (view().IsMovingUnder(directory)) return Need(Task::Need::kWait);
  return AwaitLocks(EncodeU64(directory));
}

absl::Status OpContext::AwaitLocks(std::string_view key_prefix) {
  // Each kind of holder has numbers of its own, which grow.
  std::array<uint64_t, 2> newest{};
  std::optional<std::string> awaited;
  KFS_RETURN_IF_ERROR(shard().ScanLocks(key_prefix, [&](std::string_view key, uint64_t holder) {
    const size_t kind = (holder & kHandoverLock) == 0 ? 0 : 1;
    newest[kind] = std::max(newest[kind], holder);
    if (!task_.last_awaited || holder <= (*task_.last_awaited)[kind]) awaited = key;
  }));
  if (!awaited) return absl::OkStatus();
  if (!task_.last_awaited) task_.last_awaited = newest;
  return AwaitUnlock(*awaited);
}

absl::Status OpContext::AwaitHandovers() {
  std::optional<std::string> awaited;
  KFS_RETURN_IF_ERROR(shard().ScanLocks("", [&](std::string_view key, uint64_t holder) {
    if ((holder & kHandoverLock) != 0) awaited = key;
  }));
  return awaited ? AwaitUnlock(*awaited) : absl::OkStatus();
}

}  // namespace kestrelfs::server
