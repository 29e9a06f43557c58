#include "frontends/archive/fuse/writable_mount.h"

#include <sys/stat.h>
#include <unistd.h>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "frontends/archive/fuse/writable_volume.h"
#include "frontends/archive/writable/paths.h"
#include "frontends/mount/handshake.h"
#include "frontends/mount/workers.h"

namespace kestrelfs::archive::live {

namespace {

void ChooseWritableFeatures(void* volume, fuse_conn_info* connection) {
  mount::ChooseFeatures(volume, connection);
  // The kernel then truncates by a request of its own, which also takes the set-id bits.
  connection->want &= ~FUSE_CAP_ATOMIC_O_TRUNC;
}

absl::Status ServeRequests(FileSystem& system, const std::string& url,
                           const mount::Options& options, const std::function<void()>& on_ready) {
  const absl::StatusOr<Found> top =
      Paths(system, Duration(0)).Stat({}, "/", /*follow_symlinks=*/true);
  KFS_RETURN_IF_ERROR(Annotate(top.status(), Quote(url)));
  Volume volume(system, options, top->inode());
  fuse_lowlevel_ops table{.init = ChooseWritableFeatures};
  AddNameOperations(table);
  AddFileOperations(table);
  std::vector<std::string> flags = options.mount_flags;
  flags.emplace_back("fsname=kestrelfs-archive");
  if (geteuid() == 0) flags.emplace_back("allow_other");
  KFS_ASSIGN_OR_RETURN(const mount::SessionPtr session,
                       mount::NewSession(table, std::move(flags), &volume));
  volume.session = session.get();
  if (fuse_session_mount(session.get(), options.mountpoint.c_str()) != 0)
    return Error(EIO, Cat("cannot mount on ", Quote(options.mountpoint)));
  absl::Status status = mount::AllowParallelLookups(session.get());
  if (status.ok() && fuse_set_signal_handlers(session.get()) != 0)
    status = SystemError("cannot handle signals");
  if (status.ok()) {
    on_ready();
    status = mount::RunWorkers(session.get(), /*all_say_when_they_wait=*/true);
    fuse_remove_signal_handlers(session.get());
  }
  fuse_session_unmount(session.get());
  return status;
}

}  // namespace

absl::Status ServeWritableMount(const std::string& url, const mount::Options& options,
                                WriterOptions writer, const std::function<void()>& on_ready) {
  writer.before_waiting = mount::AboutToWait;
  writer.log = [](const std::string& line) {
    fuse_log(FUSE_LOG_WARNING, "kestrelfs: %s\n", line.c_str());
  };
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<FileSystem> system,
                       FileSystem::Open(url, std::move(writer)));
  absl::Status status = ServeRequests(*system, url, options, on_ready);
  status.Update(system->Close());
  return status;
}

}  // namespace kestrelfs::archive::live
