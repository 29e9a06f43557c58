#include "frontends/mount/shortcut.h"

#include <fstream>

#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "kestrelfs/error.h"

namespace kestrelfs::mount {

namespace {

std::string DecodePath(std::string_view encoded) {
  std::string path;
  for (size_t i = 0; i < encoded.size(); ++i) {
    const bool escaped = encoded[i] == '\\' && i + 1 < encoded.size();
    path += escaped ? encoded[++i] : encoded[i] == '|' ? '/' : encoded[i];
  }
  return path;
}

}  // namespace

void ReplyPortalAttributes(fuse_req_t request) {
  constexpr double kForever = 1e9;
  const struct stat portal = StatOf({.inode = kRootId, .mode = S_IFDIR | 0111, .nlink = 2});
  fuse_reply_attr(request, &portal, kForever);
}

void LookUpInPortal(fuse_req_t request, std::string_view name) {
  Volume& volume = Volume::Of(request);
  const std::string path = DecodePath(name.substr(1));
  const std::unique_ptr<Client> client = volume.At(volume.RequesterOf(request), FUSE_ROOT_ID);
  const Instant start = Now();

  const absl::StatusOr<FileInfo> info =
      volume.LookUp(request, *client, path, name.starts_with('o'));
  if (!info.ok()) return Reply(request, info.status());

  fuse_entry_param entry = volume.Enter(*info, start, info->is_directory() ? path : std::string());
  if (info->is_directory()) entry.ino |= NodeTable::kByPath;
  volume.ReplyEntry(request, entry);
}

absl::Status CheckShortcutModule() {
  std::ifstream known("/proc/filesystems");
  for (std::string word; known >> word;) {
    if (word == "kestrelfs") return absl::OkStatus();
  }
  return Error(ENODEV,
               "the kestrelfs kernel module is not loaded. To install it, run these as root in a "
               "checkout of KestrelFS:\n"
               "  apt-get install dkms linux-headers-$(uname -r)\n"
               "  dkms install ./kernel_shortcut\n"
               "  modprobe kestrelfs\n"
               "Without --shortcut, the mount needs no module");
}

}  // namespace kestrelfs::mount
