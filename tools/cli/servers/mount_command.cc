#include <algorithm>
#include <cstdio>

#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "frontends/archive/fuse/fuse.h"
#include "frontends/archive/fuse/writable_mount.h"
#include "frontends/mount/mount.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

namespace {

// These are for mount(8) and systemd, or say what is so anyway.
bool MeansNothingHere(std::string_view flag) {
  for (const char* known : {"defaults", "auto", "noauto", "nofail", "_netdev", "user", "users",
                            "nouser", "relatime", "norelatime", "nodiratime"}) {
    if (flag == known) return true;
  }
  return flag.starts_with("x-");
}

absl::StatusOr<double> NumberIn(const std::string& flag, const std::string& text) {
  double value = 0;
  if (!absl::SimpleAtod(text, &value) || !(value >= 0 && value <= 1e6))
    return Error(EINVAL,
                 Cat("the mount option ", Quote(flag), " needs a number from 0 to 1000000"));
  return value;
}

absl::Status AddMountOption(const std::string& flag, mount::Options& options,
                            ClientOptions& client) {
  const std::pair<std::string, std::string> parts = absl::StrSplit(flag, absl::MaxSplits('=', 1));
  const auto& [name, text] = parts;
  double* const timeout = name == "attr_timeout"       ? &options.attr_timeout
                          : name == "entry_timeout"    ? &options.entry_timeout
                          : name == "negative_timeout" ? &options.negative_timeout
                                                       : nullptr;
  if (timeout == nullptr && name != "timeout" && name != "memory") {
    if (flag == "shortcut") {
      options.shortcut = true;
    } else if (name == "token_file" || name == "tls_ca") {
      (name == "tls_ca" ? client.tls_ca : client.token_file) = text;
    } else if (name == "cache_dir") {
      client.cache_dir = text;
    } else if (name == "cache_size") {
      KFS_ASSIGN_OR_RETURN(client.cache_size, ParseCacheSize(text));
    } else if (name == "token") {
      return Error(EINVAL, "others can read a command line; use token_file=FILE");
    } else if (!MeansNothingHere(flag)) {
      options.mount_flags.push_back(flag);
    }
    return absl::OkStatus();
  }
  KFS_ASSIGN_OR_RETURN(const double value, NumberIn(flag, text));
  if (timeout != nullptr) {
    *timeout = value;
  } else if (name == "memory") {
    client.memory_budget = static_cast<size_t>(value * kMiB);
  } else {
    client.timeout =
        std::chrono::duration_cast<std::chrono::nanoseconds>(std::chrono::duration<double>(value));
  }
  return absl::OkStatus();
}

// Takes a writer's options out of the flags.
absl::StatusOr<archive::live::WriterOptions> TakeWriterOptions(std::vector<std::string>& flags) {
  archive::live::WriterOptions writer;
  for (const std::string& flag : std::exchange(flags, {})) {
    const std::pair<std::string, std::string> parts = absl::StrSplit(flag, absl::MaxSplits('=', 1));
    const auto& [name, text] = parts;
    if (name == "listen") {
      KFS_ASSIGN_OR_RETURN(writer.listen, Address::Parse(text));
    } else if (name == "advertise") {
      writer.advertise = text;
    } else if (name == "lease") {
      KFS_ASSIGN_OR_RETURN(const double seconds, NumberIn(flag, text));
      writer.lease = FromSeconds(seconds);
    } else if (flag == "sync") {
      writer.sync = true;
    } else {
      flags.push_back(flag);
    }
  }
  return writer;
}

absl::Status MountArchive(const std::string& url, mount::Options options, Duration timeout,
                          const std::function<void()>& on_ready) {
  const std::vector<std::string>& flags = options.mount_flags;
  const auto last = std::find_if(flags.rbegin(), flags.rend(), [](const std::string& flag) {
    return flag == "ro" || flag == "rw";
  });
  std::optional<archive::live::WriterOptions> writer;
  if (last != flags.rend() && *last == "rw") {
    KFS_ASSIGN_OR_RETURN(writer, TakeWriterOptions(options.mount_flags));
    writer->timeout = timeout;
  }
  auto serve = [&](const std::string& mountpoint, const std::function<void()>& ready) {
    options.mountpoint = mountpoint;
    return writer ? archive::live::ServeWritableMount(url, options, *writer, ready)
                  : archive::ServeMount(url, mountpoint, options.mount_flags, ready);
  };
  return mount::RunServer(serve, options, on_ready);
}

}  // namespace

absl::Status Mount(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  mount::Options options{.mountpoint = arguments.paths.back(),
                         .shortcut = arguments.shortcut,
                         .foreground = arguments.foreground};
  ClientOptions client_options = ClientOptionsFrom(arguments);
  client_options.memory_budget = kDefaultMountBytes;
  for (const std::string& list : arguments.mount_options) {
    for (const std::string& flag :
         std::vector<std::string>(absl::StrSplit(list, ',', absl::SkipEmpty())))
      KFS_RETURN_IF_ERROR(AddMountOption(flag, options, client_options));
  }
  auto on_ready = [&] {
    PrintLine(Cat("ready ", options.mountpoint));
    std::fflush(stdout);
  };
  if (arguments.paths.size() > 1) {
    if (arguments.paths.size() > 2 || options.shortcut)
      return invocation.WrongUsage(
          "an archive is mounted by its URL and a mount point, without --shortcut");
    return MountArchive(arguments.paths.front(), options, client_options.timeout, on_ready);
  }
  KFS_ASSIGN_OR_RETURN(std::unique_ptr<Client> client,
                       Client::Connect(arguments.address, client_options));
  return mount::Run(std::move(client), options, on_ready);
}

}  // namespace kestrelfs::cli
