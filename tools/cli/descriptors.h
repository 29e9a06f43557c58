#ifndef KESTRELFS_TOOLS_CLI_DESCRIPTORS_H_
#define KESTRELFS_TOOLS_CLI_DESCRIPTORS_H_

namespace kestrelfs::cli {

// Raises the process's limit on open files as far as it goes, since servers need a descriptor for
// each client and each open segment. From then on, connections cannot take the last of them.
void RaiseDescriptorLimit();

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_DESCRIPTORS_H_
