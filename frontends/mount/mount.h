#ifndef KESTRELFS_FRONTENDS_MOUNT_MOUNT_H_
#define KESTRELFS_FRONTENDS_MOUNT_MOUNT_H_

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/status.h"
#include "kestrelfs/client.h"

namespace kestrelfs::mount {

struct Options {
  std::string mountpoint;
  // How long the kernel may trust attributes, names, and the absence of names.
  double attr_timeout = 1;
  double entry_timeout = 1;
  double negative_timeout = 0;
  bool shortcut = false;
  bool foreground = false;
  std::vector<std::string> mount_flags;  // Such as "ro", "allow_other" and "noexec".
};

// Serves the mount until it is unmounted, or the process gets SIGINT, SIGTERM or SIGHUP. It calls
// `on_ready` once the mount works. Unless `foreground`, a child serves, and the call returns after
// that.
absl::Status Run(std::unique_ptr<Client> client, Options options,
                 const std::function<void()>& on_ready);

// The same for another file system. `serve` gets the absolute mount point, and what to call once
// that works.
using Server = std::function<absl::Status(const std::string&, const std::function<void()>&)>;
absl::Status RunServer(const Server& serve, const Options& options,
                       const std::function<void()>& on_ready);

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_MOUNT_H_
