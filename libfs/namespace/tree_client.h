#ifndef KESTRELFS_LIBFS_NAMESPACE_TREE_CLIENT_H_
#define KESTRELFS_LIBFS_NAMESPACE_TREE_CLIENT_H_

#include <memory>
#include <span>
#include <string>
#include <vector>

#include "absl/functional/function_ref.h"
#include "kestrelfs/client.h"

namespace kestrelfs::libfs {

class Anchors;

// The calls that copying, listing or removing a tree is made of, as batches. They act as Client's
// of the same names do, but a path that starts with `top` may be of any length; see Anchors.
//
// It is for one walk of a tree. Thread-safe. `client` must outlive it.
class TreeClient {
 public:
  using Paths = std::span<const std::string>;

  explicit TreeClient(const Client& client, std::string top = "/");
  ~TreeClient();

  const Client& client() const { return client_; }
  const Context& context() const { return *client_.context_; }
  const std::string& top() const { return top_; }

  absl::StatusOr<std::vector<DirEntry>> ReadDir(std::string_view path) const;

  // Lists all below the top, which is the directory `inode`: depth first, sorted by name, and many
  // directories to a message. `visit` gets each path with its entry, and a directory that cannot
  // be listed once more, with the error. It goes no more than `levels` below the top.
  using SortedVisitor =
      absl::FunctionRef<absl::Status(const std::string& path, const absl::StatusOr<DirEntry>&)>;
  absl::Status WalkSorted(uint64_t inode, const ListOptions& options, SortedVisitor visit,
                          uint32_t levels = UINT32_MAX) const;

  struct Directory {
    std::string path;
    uint64_t inode = 0;  // If it is given, a path that names another directory gives ESTALE.
  };
  // Lists these, many to a message and in any order. `visit` gets a large one in parts, or else the
  // error of one that cannot be listed.
  using PartVisitor = absl::FunctionRef<absl::Status(const std::string& directory,
                                                     absl::StatusOr<std::vector<DirEntry>>)>;
  absl::Status ListMany(std::span<const Directory> directories, const ListOptions& options,
                        PartVisitor visit) const;

  // As Client::MeasureTree of the top, a directory, but `visit` gets each directory's own share,
  // perhaps in parts. That counts the directory itself, and none below it.
  using SizeVisitor =
      absl::FunctionRef<absl::Status(const std::string& directory, const TreeSize&)>;
  absl::Status MeasureDirectories(SizeVisitor visit) const;

  std::vector<absl::StatusOr<FileInfo>> StatMany(Paths paths, const StatOptions& options) const;
  std::vector<absl::StatusOr<Buffer>> ReadMany(Paths paths) const;
  std::vector<absl::StatusOr<std::string>> ReadLinkMany(Paths paths) const;
  // All that the user may see of each, following no symlink.
  std::vector<absl::StatusOr<std::vector<Xattr>>> GetXattrsMany(Paths paths) const;
  // Each has a ref. It follows symlinks, and checks that the files may be read.
  std::vector<absl::StatusOr<FileInfo>> FindReadable(Paths paths) const;
  // For reading, following no symlink.
  absl::StatusOr<std::unique_ptr<File>> Open(std::string_view path) const;

  std::vector<absl::Status> WriteMany(std::span<const WriteItem> items) const;
  std::vector<absl::Status> CloneMany(std::span<const CloneItem> items) const;
  absl::StatusOr<std::unique_ptr<AtomicWriter>> OpenAtomic(std::string_view path,
                                                           const WriteOptions& options) const;

  // The two lists of each of these are in step.
  std::vector<absl::Status> MkdirMany(Paths paths, std::span<const uint32_t> modes) const;
  std::vector<absl::Status> SymlinkMany(Paths targets, Paths paths) const;
  std::vector<absl::Status> SetXattrMany(Paths paths, std::span<const Xattr* const> xattrs) const;
  std::vector<absl::Status> SetAttributesMany(Paths paths,
                                              std::span<const AttributeChange> changes) const;
  // Its paths must be within the limit.
  std::vector<absl::Status> LinkMany(Paths originals, Paths paths) const;

  std::vector<absl::Status> UnlinkMany(Paths paths) const;
  std::vector<absl::Status> RmdirMany(Paths paths) const;

 private:
  // Gives `call` a client for each anchor, the rests of its paths, and their indices.
  template <typename Result, typename Call>
  std::vector<Result> ByAnchor(Paths paths, Call call) const;

  // The same for items that have a `path`.
  template <typename Item>
  std::vector<absl::Status> StoreMany(
      std::span<const Item> items,
      std::vector<absl::Status> (Client::*store)(std::span<const Item>) const) const;

  const Client& client_;
  const std::string top_;
  const std::unique_ptr<Anchors> anchors_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_NAMESPACE_TREE_CLIENT_H_
