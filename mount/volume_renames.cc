// Copes with the names that other clients change while the kernel has them cached. Invariants:
//  - A change is made only if all cached names that could have led to it still hold, or on the
//    kernel's second try, whose walk has used no cache.
//  - A call is told ESTALE for an old name once at most, since the kernel tries again only once.
#include <array>

#include "kestrelfs/error.h"
#include "mount/proc.h"
#include "mount/volume.h"

namespace kestrelfs::mount {

namespace {

constexpr int kMostTries = 64;  // Others may rename a directory as fast as it is found.

}  // namespace

Instant Volume::CachedSince() const {
  // The kernel's clock is coarse, and starts when it gets the answer.
  const std::chrono::duration<double> cached_for(options_.entry_timeout + 1);
  return std::max(Instant(), Now() - std::chrono::duration_cast<Duration>(cached_for));
}

absl::Status Volume::InDirectory(const Requester& requester, const Subject& subject, Call call) {
  const fuse_ino_t directory = subject.node;
  for (int tries = 1;; ++tries) {
    absl::Status status = call(*At(requester, directory));
    if (ErrnoOf(status) != ESTALE || tries == kMostTries) return status;
    const absl::Status gone = Relocate(subject, {});
    // The path may now lead to another directory, which a reader had better see too.
    if (subject.is_on_a_walk &&
        SystemCall::Of(requester.thread, /*await=*/true).RetriesAnyLookup() &&
        nodes_.MarkDisplaced(directory)) {
      second_tries_.Expect(requester.thread,
                           {0, nodes_.RouteTo({&directory, 1}, CachedSince()).old_names});
      return status;
    }
    KFS_RETURN_IF_ERROR(gone);
  }
}

absl::Status Volume::Change(const Requester& requester, const Subject& subject, Call call) {
  if (options_.entry_timeout == 0) return InDirectory(requester, subject, call);
  const std::array<uint64_t, 2> ends = {subject.node, subject.other};
  const SecondTries::Marks marks = second_tries_.Take(requester.thread);
  bool trusted = marks.file == subject.node;
  absl::Status gone;
  for (int tries = 1;; ++tries) {
    Nodes::Route route = trusted ? Nodes::Route() : nodes_.RouteTo(ends, CachedSince());
    if (!route.old_names.empty()) {
      trusted = marks.HasAnyOf(route.old_names) ||
                (subject.maybe_by_descriptor && nodes_.IsOpen(subject.node) &&
                 !SystemCall::Of(requester.thread, /*await=*/true).ChangesAttributesByPath());
      if (!trusted) {
        second_tries_.Expect(requester.thread, {0, std::move(route.old_names)});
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

absl::Status Volume::Relocate(const Subject& subject, const Nodes::Route& route) {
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
  if (options_.entry_timeout == 0 || second_tries_.Take(thread).file == found.inode ||
      !nodes_.HasMoved(found, CachedSince()))
    return absl::OkStatus();
  nodes_.Update(found, {});
  second_tries_.Expect(thread, {.file = found.inode});
  return Error(ESTALE);
}

}  // namespace kestrelfs::mount
