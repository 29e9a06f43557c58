#include <filesystem>

#include "common/base/strings.h"
#include "tools/cli/commands.h"
#include "tools/node/node.h"

namespace kestrelfs::cli {

absl::Status RunNode(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  node::NodeOptions options{arguments.paths.front(), arguments.cluster_file, arguments.host,
                            arguments.node_listen, arguments.parent_pid};
  auto pass_on = [&](std::initializer_list<const char*> names, std::vector<std::string>& words) {
    for (const char* name : names) {
      if (const auto given = arguments.role_options.find(name);
          given != arguments.role_options.end())
        words.push_back(Cat(name, "=", given->second));
    }
  };
  pass_on({"--memory", "--max-clients", "--balance-interval", "--settle-time"},
          options.for_coordinator);
  pass_on({"--memory", "--max-clients", "--directory-cache", "--reclaim-delay"},
          options.for_mnodes);
  pass_on({"--memory", "--cache", "--scrub-rate"}, options.for_store);
  for (const std::string& disk : arguments.disks) {
    // The data node's own folder is the one on that disk.
    std::error_code ignored;
    const bool own = std::filesystem::weakly_canonical(disk + "/", ignored) ==
                     std::filesystem::weakly_canonical(options.folder + "/", ignored);
    options.for_store.push_back(Cat("--disk=", disk, own ? "/store" : ""));
  }
  return node::RunNode(options);
}

}  // namespace kestrelfs::cli
