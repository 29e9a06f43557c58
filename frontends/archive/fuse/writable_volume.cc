#include "frontends/archive/fuse/writable_volume.h"

namespace kestrelfs::archive::live {

Place Volume::PlaceOf(fuse_ino_t node) {
  const MutexLock lock(mutex_);
  const auto found = nodes_.find(node);
  return {found == nodes_.end() ? InodeOf(node) : found->second.home, InodeOf(node)};
}

fuse_entry_param Volume::Remember(const Found& found) {
  const MutexLock lock(mutex_);
  Known& known = nodes_[found.inode()];
  if (known.lookups++ == 0) known.version = found.entry().version();
  known.home = found.home();
  return {.ino = found.inode(),
          .attr = mount::StatOf(InfoOf(found)),
          .attr_timeout = options.attr_timeout,
          .entry_timeout = options.entry_timeout};
}

void Volume::Forget(fuse_ino_t node, uint64_t lookups) {
  const MutexLock lock(mutex_);
  const auto found = nodes_.find(node);
  if (found != nodes_.end() && (found->second.lookups -= lookups) == 0) nodes_.erase(found);
}

void Volume::Move(Place place) {
  const MutexLock lock(mutex_);
  if (const auto found = nodes_.find(place.inode); found != nodes_.end())
    found->second.home = place.home;
}

bool Volume::IsCached(fuse_ino_t node, uint64_t version) {
  const MutexLock lock(mutex_);
  const auto found = nodes_.find(node);
  return found != nodes_.end() && std::exchange(found->second.version, version) == version;
}

void ReplyWithEntry(fuse_req_t request, const absl::StatusOr<Found>& found) {
  if (!found.ok()) return mount::Reply(request, found.status());
  Volume& volume = Volume::Of(request);
  const fuse_entry_param entry = volume.Remember(*found);
  if (fuse_reply_entry(request, &entry) != 0) volume.Forget(entry.ino, 1);
}

absl::StatusOr<Found> MakeFor(fuse_req_t request, fuse_ino_t parent, const char* name,
                              Entry entry) {
  const fuse_ctx& caller = *fuse_req_ctx(request);
  Request::Make make;
  make.set_name(name);
  make.set_umask(caller.umask);
  entry.set_uid(caller.uid);
  entry.set_gid(caller.gid);
  *make.mutable_entry() = std::move(entry);
  Volume& volume = Volume::Of(request);
  return volume.system.Make(volume.InodeOf(parent), std::move(make));
}

}  // namespace kestrelfs::archive::live
