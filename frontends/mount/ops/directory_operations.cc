#include <unistd.h>

#include <algorithm>
#include <iterator>
#include <string>
#include <utility>
#include <vector>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "frontends/mount/ops/operations.h"
#include "frontends/mount/volume.h"
#include "kestrelfs/error.h"

namespace kestrelfs::mount {

namespace {

// Short, so that a page's attributes are still fresh when a slow reader gets to them.
constexpr size_t kPageEntries = 1024;

// What fuse_file_info::fh points to, for a directory, from its opendir to its releasedir. An offset
// is a count of entries, of which "." and ".." are the first two. The kernel makes one call on it
// at a time, so it has no lock.
class OpenedDirectory {
 public:
  static OpenedDirectory& Of(const fuse_file_info* info) {
    return *reinterpret_cast<OpenedDirectory*>(info->fh);  // NOLINT(performance-no-int-to-ptr)
  }

  // Null at the end. The entry lasts until the next call.
  absl::StatusOr<const DirEntry*> At(fuse_req_t request, fuse_ino_t node, size_t offset) {
    if (offset < first_ || (offset == 0 && started_)) *this = {};
    while (offset >= first_ + page_.size()) {
      if (cursor_.done) return nullptr;
      KFS_RETURN_IF_ERROR(NextPage(request, node));
    }
    return &page_[offset - first_];
  }

  Instant fetched() const { return fetched_; }

 private:
  // An entry with attributes stays in the kernel's memory, and in ours. So a long listing has them
  // only for a reader that shows its interest, by looking up those that have come without.
  bool WantsInfo(uint32_t lookups) {
    const size_t next = first_ + page_.size();
    const bool asked = lookups - std::exchange(lookups_, lookups) > page_.size() / 4;
    if (asked && first_ >= info_until_) info_until_ = next + 8 * kMaxUnaskedEntries;
    return next < info_until_;
  }

  absl::Status NextPage(fuse_req_t request, fuse_ino_t node) {
    Volume& volume = Volume::Of(request);
    std::vector<DirEntry> page;
    if (!started_) {
      const NodeRef self = volume.nodes().RefOf(node);
      page = {{".", self.inode, S_IFDIR}, {"..", std::max(self.parent, kRootId), S_IFDIR}};
    }
    const bool with_info = WantsInfo(volume.LookupsIn(node));
    const Instant start = Now();
    const Volume::Requester requester = volume.RequesterOf(request, {{node, R_OK}});
    KFS_RETURN_IF_ERROR(volume.InDirectory(requester, {node}, [&](const Client& client) {
      const ListOptions options{
          .with_info = with_info, .exact_directories = with_info, .page_size = kPageEntries};
      absl::StatusOr<std::vector<DirEntry>> entries = client.ReadDirPage("", cursor_, options);
      // The right to read it was checked at the open, and gives only the names.
      if (ErrnoOf(entries.status()) == EACCES)
        entries = volume.AtAsRoot(node)->ReadDirPage("", cursor_, {.page_size = kPageEntries});
      if (entries.ok()) std::move(entries->begin(), entries->end(), std::back_inserter(page));
      return entries.status();
    }));
    started_ = true;
    fetched_ = start;
    first_ += page_.size();
    page_ = std::move(page);
    return absl::OkStatus();
  }

  DirCursor cursor_;
  std::vector<DirEntry> page_;
  size_t first_ = 0;
  size_t info_until_ = kMaxUnaskedEntries;
  uint32_t lookups_ = 0;  // When the page was fetched.
  Instant fetched_;
  bool started_ = false;
};

void CloseDirectory(Volume& volume, fuse_ino_t node, const fuse_file_info* info) {
  volume.nodes().CountOpens(node, -1);
  delete &OpenedDirectory::Of(info);
}

void OpenDirectory(fuse_req_t request, fuse_ino_t node, fuse_file_info* info) {
  Volume& volume = Volume::Of(request);
  volume.nodes().CountOpens(node, 1);
  info->fh = reinterpret_cast<uintptr_t>(new OpenedDirectory);
  if (fuse_reply_open(request, info) != 0) CloseDirectory(volume, node, info);
}

void ReadDirectory(fuse_req_t request, fuse_ino_t node, size_t room, off_t offset,
                   fuse_file_info* info) {
  Volume& volume = Volume::Of(request);
  OpenedDirectory& listing = OpenedDirectory::Of(info);
  std::string reply(room, '\0');
  size_t used = 0;
  for (;; ++offset) {
    const absl::StatusOr<const DirEntry*> next = listing.At(request, node, offset);
    if (!next.ok() && used == 0) return Reply(request, next.status());
    if (!next.ok() || *next == nullptr) break;
    const DirEntry& found = **next;
    const char* const name = found.name.c_str();
    if (used + fuse_add_direntry_plus(request, nullptr, 0, name, nullptr, 0) > room) break;
    // Attributes from before a change through this mount would undo it in the kernel's cache.
    const bool current =
        found.info && volume.nodes().IsCurrent(node, *found.info, listing.fetched());
    const fuse_entry_param entry =
        current ? volume.Enter(*found.info, listing.fetched(), node, name)
                : fuse_entry_param{.attr = StatOf({.inode = found.inode, .mode = found.type})};
    used += fuse_add_direntry_plus(request, &reply[used], room - used, name, &entry, offset + 1);
  }
  fuse_reply_buf(request, reply.data(), used);
}

}  // namespace

void AddDirectoryOperations(fuse_lowlevel_ops& table) {
  table.opendir = OpenDirectory;
  table.readdirplus = ReadDirectory;
  table.releasedir = [](fuse_req_t request, fuse_ino_t node, fuse_file_info* info) {
    CloseDirectory(Volume::Of(request), node, info);
    fuse_reply_err(request, 0);
  };
  // A change of names is durable before it is answered.
  table.fsyncdir = [](fuse_req_t request, fuse_ino_t, int, fuse_file_info*) {
    fuse_reply_err(request, 0);
  };
}

}  // namespace kestrelfs::mount
