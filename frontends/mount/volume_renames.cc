// Copes with the names that other clients change while the kernel has them cached.
//
// clang-format off
// Invariants:
//  - On a first try, a change is made only if all cached names that may have led to it still hold.
//  - The kernel's second try is exempt from that, since its walk has used no cache.
//  - A call is told ESTALE for an old name once at most, since the kernel tries again only once.
// clang-format on
#include <algorithm>
#include <array>
#include <set>

#include "common/base/status.h"
#include "common/base/time.h"
#include "frontends/mount/proc.h"
#include "frontends/mount/volume.h"
#include "kestrelfs/error.h"

namespace kestrelfs::mount {

namespace {

constexpr int kMostTries = 64;  // Others may rename a directory as fast as it is found.
// The kernel's clock is coarse, and a request may wait before it gets here.
constexpr std::chrono::seconds kSlack{1};

}  // namespace

Instant Volume::CachedSince(Instant now) const {
  const std::chrono::duration<double> timeout(options_.entry_timeout);
  return std::max(Instant(), now - kSlack - std::chrono::duration_cast<Duration>(timeout));
}

// A second try has used no name that the kernel has dropped, however lately.
NodeTable::Route Volume::RouteTo(const Subject& subject, Instant now, bool second_try) const {
  return nodes_.RouteTo(std::array<uint64_t, 2>{subject.node, subject.other},
                        second_try ? now : now - kSlack, CachedSince(now));
}

// The path may now lead to another directory. But the kernel does not always walk again: if it was
// only renewing the name, it asks for that again, which would pass for a second try.
bool Volume::ShouldWalkAgain(pid_t thread, const Subject& lookup) {
  return !nodes_.MayHold(lookup.node, lookup.name) &&
         SystemCall::Of(thread, /*await=*/true).RetriesAnyLookup() &&
         nodes_.MarkDisplaced(lookup.node);
}

absl::Status Volume::InDirectory(const Requester& requester, const Subject& subject, Call call) {
  for (int tries = 1;; ++tries) {
    absl::Status status = call(*At(requester, subject.node));
    if (ErrnoOf(status) != ESTALE || tries == kMostTries) return status;
    const absl::Status gone = Relocate(subject, {});
    if (subject.is_on_a_walk && ShouldWalkAgain(requester.thread, subject)) {
      estale_retries_.Expect({requester.thread}, {0, RouteTo(subject, Now()).old_names});
      return status;
    }
    KFS_RETURN_IF_ERROR(gone);
  }
}

// The kernel opens FIFOs and devices without a word.
bool Volume::IsByDescriptor(pid_t thread, fuse_ino_t node) const {
  const SystemCall call = SystemCall::Of(thread, /*await=*/true);
  if (call.known()) return !call.ChangesAttributesByPath();
  const FileInfo info = nodes_.LastSeen(node).value_or(FileInfo());
  return nodes_.IsOpen(node) || !(info.is_file() || info.is_directory() || info.is_symlink());
}

absl::Status Volume::Change(const Requester& requester, const Subject& subject, Call call) {
  if (options_.entry_timeout == 0) return InDirectory(requester, subject, call);
  const Instant arrived = Now();
  const EstaleRetries::Asker asker{requester.thread, subject.node, subject.name};
  const EstaleRetries::Marks marks = estale_retries_.Take(asker);
  bool trusted = marks.file == subject.node;
  absl::Status gone;
  for (int tries = 1;; ++tries) {
    NodeTable::Route route = trusted ? NodeTable::Route() : RouteTo(subject, arrived, marks.told);
    if (!route.old_names.empty()) {
      trusted = marks.HasAnyOf(route.old_names) ||
                (subject.maybe_by_descriptor && IsByDescriptor(requester.thread, subject.node));
      if (!trusted) {
        estale_retries_.Expect(asker, {0, std::move(route.old_names)});
        return Error(ESTALE);
      }
      route = {};
    }
    KFS_RETURN_IF_ERROR(gone);
    absl::Status status = CheckLinks(route.links);
    if (status.ok()) {
      const std::unique_ptr<Client> client = At(requester, subject.node);
      status = route.cached ? call(*client->Via(route.directories)) : call(*client);
    }
    if (ErrnoOf(status) != ESTALE || tries == kMostTries) return status;
    gone = Relocate(subject, route);
  }
}

absl::Status Volume::CheckLinks(std::span<const NodeRef> links) {
  for (const NodeRef& link : links) {
    const absl::StatusOr<FileInfo> found = AtAsRoot(link.parent)->Lstat(link.name);
    if (found.ok() && found->inode == link.inode) continue;
    const int error = ErrnoOf(found.status());
    if (error != 0 && error != ENOENT && error != ESTALE && error != EACCES) return found.status();
    nodes_.MarkOutdated(link.inode);
    return Error(ESTALE);
  }
  return absl::OkStatus();
}

absl::Status Volume::Relocate(const Subject& subject, const NodeTable::Route& route) {
  std::set<uint64_t> ids;
  for (const NodeRef& directory : route.directories) ids.insert(directory.inode);
  // Those whose names have expired too: a directory's move needs the path of its new parent.
  for (const fuse_ino_t end : {subject.node, subject.other})
    for (const uint64_t id : nodes_.Lineage(end)) ids.insert(id);
  absl::Status gone;
  for (const uint64_t id : ids) {
    const bool is_end = id == subject.node || id == subject.other;
    const absl::StatusOr<FileInfo> info = Fetch(id);
    if (!info.ok() && ErrnoOf(info.status()) != ESTALE) return info.status();
    if (!info.ok()) nodes_.MarkOutdated(id);
    if (is_end) gone.Update(info.status());
    if (is_end && info.ok() && info->nlink == 0 && info->is_directory() &&
        !subject.maybe_by_descriptor)
      gone.Update(Error(ENOENT));
  }
  return gone;
}

absl::Status Volume::CheckName(pid_t thread, const FileInfo& found) {
  if (options_.entry_timeout == 0 || estale_retries_.Take({thread}).file == found.inode ||
      !nodes_.HasMoved(found, CachedSince(Now())))
    return absl::OkStatus();
  nodes_.Update(found, {});
  estale_retries_.Expect({thread}, {.file = found.inode});
  return Error(ESTALE);
}

}  // namespace kestrelfs::mount
