#include "frontends/mount/mount.h"

#include <fcntl.h>
#include <syslog.h>
#include <unistd.h>

#include <array>
#include <cstdarg>
#include <tuple>

#include "common/base/status.h"
#include "frontends/mount/mount_point.h"
#include "frontends/mount/session.h"
#include "frontends/mount/shortcut.h"

namespace kestrelfs::mount {

namespace {

void LogToSyslog(fuse_log_level level, const char* format, va_list arguments) {
  vsyslog(LOG_DAEMON | static_cast<int>(level), format, arguments);
}

// Lets go of the terminal and the working directory. A pipe that it kept open would hang its
// reader.
void LeaveCaller() {
  const int nowhere = open("/dev/null", O_RDWR | O_CLOEXEC);
  for (const int fd : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) dup2(nowhere, fd);
  close(nowhere);
  std::ignore = chdir("/");
  fuse_set_log_func(LogToSyslog);
}

[[noreturn]] void ServeInChild(const Server& serve, const std::string& mountpoint, int ready) {
  setsid();
  const absl::Status status = serve(mountpoint, [&] {
    LeaveCaller();
    std::ignore = write(ready, "", 1);
    close(ready);
  });
  if (!status.ok())
    fuse_log(FUSE_LOG_ERR, "kestrelfs: %s\n", std::string(status.message()).c_str());
  _exit(status.ok() ? 0 : 1);
}

}  // namespace

absl::Status Run(std::unique_ptr<Client> client, Options options,
                 const std::function<void()>& on_ready) {
  if (options.shortcut) KFS_RETURN_IF_ERROR(CheckShortcutModule());
  // The module asks by whole paths, and must not be shown a name that FUSE has kept.
  if (options.shortcut) options.entry_timeout = options.negative_timeout = 0;
  auto serve = [&](const std::string& mountpoint, const std::function<void()>& ready) {
    options.mountpoint = mountpoint;
    const std::unique_ptr<Client> own = std::move(client);  // A daemon runs no destructors later.
    return Serve(*own, options, ready);
  };
  return RunServer(serve, options, on_ready);
}

absl::Status RunServer(const Server& serve, const Options& options,
                       const std::function<void()>& on_ready) {
  KFS_ASSIGN_OR_RETURN(const std::string mountpoint, PrepareMountPoint(options.mountpoint));
  if (options.foreground) return serve(mountpoint, on_ready);

  std::array<int, 2> ends;
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return SystemError("cannot start the daemon");
  const pid_t child = fork();
  if (child < 0) return SystemError("cannot start the daemon");
  close(ends[child == 0 ? 0 : 1]);
  if (child == 0) ServeInChild(serve, mountpoint, ends[1]);
  char byte = 0;
  const bool ready = read(ends[0], &byte, 1) == 1;
  close(ends[0]);
  if (!ready) return Error(EIO, "the mount did not start");
  on_ready();
  return absl::OkStatus();
}

}  // namespace kestrelfs::mount
