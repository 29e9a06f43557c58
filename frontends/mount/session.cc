#include "frontends/mount/session.h"

#include <sys/mount.h>
#include <unistd.h>

#include <algorithm>
#include <thread>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_replace.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/threads/signals.h"
#include "frontends/mount/handshake.h"
#include "frontends/mount/mount_point.h"
#include "frontends/mount/ops/operations.h"
#include "frontends/mount/volume.h"
#include "frontends/mount/workers.h"

namespace kestrelfs::mount {

namespace {

absl::StatusOr<SessionPtr> SessionFor(Volume& volume) {
  fuse_lowlevel_ops table{.init = ChooseFeatures};
  for (const auto add : {AddNameOperations, AddAttributeOperations, AddDirectoryOperations,
                         AddFileOperations, AddLockOperations}) {
    add(table);
  }
  std::vector<std::string> flags = volume.options().mount_flags;
  flags.push_back(
      Cat("fsname=kestrelfs://", absl::StrReplaceAll(volume.client().address(), {{",", "\\,"}})));
  if (geteuid() == 0 && !volume.client().fixed_user()) flags.emplace_back("allow_other");
  return NewSession(table, std::move(flags), &volume);
}

// Puts the module's file system on the mount point, and leaves it the only way to the FUSE mount.
absl::Status StackShortcut(const std::string& lower, const Options& options) {
  auto has = [&](std::string_view flag) {
    return std::ranges::count(options.mount_flags, flag) > 0;
  };
  const unsigned long flags = (has("ro") ? MS_RDONLY : 0) | (has("noexec") ? MS_NOEXEC : 0) |
                              (has("suid") ? 0 : MS_NOSUID) | (has("dev") ? 0 : MS_NODEV);
  const bool stacked =
      ::mount(lower.c_str(), options.mountpoint.c_str(), "kestrelfs", flags, nullptr) == 0;
  absl::Status status = stacked ? absl::OkStatus() : SystemError("cannot mount the shortcut");
  status.Update(DetachMount(lower));
  rmdir(lower.c_str());
  return status;
}

}  // namespace

absl::Status Serve(const Client& client, const Options& options,
                   const std::function<void()>& on_ready) {
  auto volume = std::make_unique<Volume>(client, options);
  KFS_ASSIGN_OR_RETURN(const SessionPtr session, SessionFor(*volume));
  // It answers the requests that still wait for locks, so it goes before the session.
  const absl::Cleanup end_volume = [&] { volume.reset(); };
  volume->set_session(session.get());

  std::string place = options.shortcut ? "/run/kestrelfs-XXXXXX" : options.mountpoint;
  if (options.shortcut && mkdtemp(place.data()) == nullptr)
    return SystemError("cannot make a folder in /run; the shortcut needs root");
  if (fuse_session_mount(session.get(), place.c_str()) != 0) {
    if (options.shortcut) rmdir(place.c_str());
    return Error(EIO, Cat("cannot mount on ", Quote(options.mountpoint)));
  }
  KFS_RETURN_IF_ERROR(AllowParallelLookups(session.get()));
  if (fuse_set_signal_handlers(session.get()) != 0) return SystemError("cannot handle signals");

  // Both steps make requests that the loop below must answer.
  absl::Status started;
  std::thread starter([&] {
    BlockOutsideSignals();
    if (options.shortcut) started = StackShortcut(place, options);
    if (started.ok()) on_ready();
  });
  const absl::Status outcome = RunWorkers(session.get());
  fuse_remove_signal_handlers(session.get());
  fuse_session_unmount(session.get());
  starter.join();
  if (options.shortcut && started.ok() && IsStale(options.mountpoint))
    started = DetachMount(options.mountpoint);
  return outcome.ok() ? started : outcome;
}

}  // namespace kestrelfs::mount
