#ifndef KESTRELFS_LIBFS_NAMESPACE_CLIENT_LIST_H_
#define KESTRELFS_LIBFS_NAMESPACE_CLIENT_LIST_H_

#include <cstdint>
#include <functional>
#include <string_view>

#include "kestrelfs/client.h"
#include "libfs/namespace/context.h"
#include "libfs/namespace/tree_client.h"

namespace kestrelfs::libfs {

// As Client::Walk from the directory `inode`, but the MNodes unlink the files as they go. `visit`
// gets what is left: directories, hard links, and files that the caller may not remove.
absl::Status WalkUnlinking(const Context& context, std::string_view path, uint64_t inode,
                           const Client::Visitor& visit);

// These are TreeClient's.
absl::Status WalkSorted(const Context& context, std::string_view path, uint64_t inode,
                        ListOptions options, TreeClient::SortedVisitor visit,
                        uint32_t levels = UINT32_MAX);
absl::Status ListMany(const Context& context, Anchors& anchors,
                      std::span<const TreeClient::Directory> directories,
                      const ListOptions& options, TreeClient::PartVisitor visit);
absl::Status MeasureDirectories(const Context& context, std::string_view path,
                                TreeClient::SizeVisitor visit);

// As Client::Walk over directories alone, and unseen by the load statistics. A large directory
// comes in parts. The walk goes on into the subdirectories that `visit` leaves.
using DirectoryVisitor = std::function<absl::Status(uint64_t directory, uint64_t files,
                                                    std::vector<DirEntry>& subdirectories)>;
absl::Status WalkDirectories(const Context& context, std::string_view path, uint64_t inode,
                             const DirectoryVisitor& visit);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_NAMESPACE_CLIENT_LIST_H_
