// LibFS, the client library of KestrelFS.
#ifndef KESTRELFS_CLIENT_H_
#define KESTRELFS_CLIENT_H_

#include <fcntl.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "kestrelfs/atomic_writer.h"
#include "kestrelfs/error.h"
#include "kestrelfs/file.h"
#include "kestrelfs/types.h"

namespace kestrelfs {

namespace libfs {
class Context;
class TreeClient;
}  // namespace libfs

// A flag for Open: reading takes permission to execute, not to read. It is Linux's FMODE_EXEC.
inline constexpr int kOpenToExecute = 040;
// Another: a read-only File of a client from Client::At stays with the bytes that it has opened.
inline constexpr int kOpenToKeep = 020;

// For ClientOptions::cache_size, from "500G", "1.5TiB" or a number of bytes. The units are powers
// of 1,024.
absl::StatusOr<uint64_t> ParseCacheSize(std::string_view text);

// A connection to a cluster. Thread-safe, and usable in a forked child, which makes connections of
// its own. It caches nothing about the namespace.
//
// Calls behave and fail as the Linux calls of the same names do. A change is durable when its call
// succeeds. Calls ride out a server's restart and never apply twice; one that runs out of time
// fails with an error that names the server, and says if it may have been applied.
//
// A batch call gives one result for each item, in order. Its items succeed or fail on their own
// and run concurrently, so none may depend on another.
class Client {
 public:
  // `address` is HOST:PORT, or a comma list of coordinators, with or without "kestrelfs://". If it
  // is empty, KESTRELFS_ADDR is used, or else 127.0.0.1:7410. Fails at once if nothing listens,
  // and with EACCES if the token is no good.
  static absl::StatusOr<std::unique_ptr<Client>> Connect(std::string_view address = {},
                                                         const ClientOptions& options = {});
  ~Client();

  // The one user that the token allows. Nothing for an admin token, which may act as any.
  const std::optional<Credentials>& fixed_user() const;

  // The one that it acts as just now.
  Credentials user() const;

  // A client that acts as another user over the same connections.
  std::unique_ptr<Client> As(Credentials credentials) const;

  // A client for a mount, which has inodes and not paths. Its paths start from `base`, lead no
  // higher, and follow no symlink (ELOOP). The empty path is `base` itself, of any type.
  //
  // The empty path follows a rename of the last ten seconds, and FileInfo::ref says where to. With
  // any other, a `base` that was renamed gives ESTALE. Its Files see a WriteFile as a change in
  // place.
  std::unique_ptr<Client> At(NodeRef base, Credentials credentials, uint32_t umask = 0) const;
  // The same, as this client's user.
  std::unique_ptr<Client> At(NodeRef base) const;

  // For a client from At, whose caller has reached the base by names that it had cached. A call of
  // the new client that finds a file gives ESTALE unless each of `directories` is where it was
  // seen, and the empty path follows no rename. It costs no round trip.
  std::unique_ptr<Client> Via(std::span<const NodeRef> directories) const;

  // In the form that Connect takes, without the scheme.
  const std::string& address() const;

  // Of this connection in this process. `with_forks` adds the processes that share the connection
  // through fork(), such as a loader's workers.
  ClientStats Stats(bool with_forks = false) const;

  // Whole files.

  absl::StatusOr<Buffer> ReadFile(std::string_view path) const;
  std::vector<absl::StatusOr<Buffer>> ReadMany(std::span<const std::string> paths) const;

  // Reads straight into the caller's memory. `allocate` must point each slot's `data` at `size`
  // bytes, or leave it null for ENOMEM. It runs on the calling thread, and is asked for a file
  // again if that changed while it was being read.
  std::vector<absl::Status> ReadManyInto(
      std::span<const std::string> paths,
      const std::function<void(std::span<ReadSlot>)>& allocate) const;

  // Ranges of files, each of which is short if its file ends first. A file is opened once for all
  // of its ranges, which thus show one version of it, as long as the call has at most 65,536 ranges
  // of at most 4,096 files.
  std::vector<absl::StatusOr<Buffer>> ReadRanges(std::span<const FileRange> ranges) const;
  // Lays them end to end in `buffer`, and gives their counts. One that fails takes no room, and one
  // that does not fit gives ERANGE.
  std::vector<absl::StatusOr<size_t>> ReadRangesInto(std::span<const FileRange> ranges,
                                                     std::span<char> buffer) const;
  // As ReadManyInto.
  std::vector<absl::Status> ReadRangesInto(
      std::span<const FileRange> ranges,
      const std::function<void(std::span<ReadSlot>)>& allocate) const;

  // These create a file or replace its bytes, atomically: readers see the old bytes or the new.
  // Of items with the same path, the last wins.
  absl::Status WriteFile(std::string_view path, std::string_view data,
                         const WriteOptions& options = {}) const;
  std::vector<absl::Status> WriteMany(std::span<const WriteItem> items) const;

  // The same in bounded memory. `source` fills a buffer, or less of it at the end of the data, and
  // returns the count. If it fails, the file stays as it was.
  absl::Status WriteFileFrom(std::string_view path,
                             const std::function<absl::StatusOr<size_t>(std::span<char>)>& source,
                             const WriteOptions& options = {}) const;

  // The same for a caller that pushes the bytes, such as a checkpoint's serializer. As with a write
  // and a rename, a new file takes the name, so the old one's other links and open Files keep it.
  // Without `recreate`, it gets the old one's mode, owner and extended attributes.
  absl::StatusOr<std::unique_ptr<AtomicWriter>> OpenAtomic(std::string_view path,
                                                           const WriteOptions& options = {}) const;

  // Takes O_RDONLY, O_WRONLY or O_RDWR, with O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_NOFOLLOW,
  // O_DIRECTORY, O_SYNC, O_DSYNC and kOpenToExecute. O_PATH and O_TMPFILE give EOPNOTSUPP; others
  // have no effect.
  absl::StatusOr<std::unique_ptr<File>> Open(std::string_view path, int flags = O_RDONLY,
                                             uint32_t mode = 0666) const;

  // Attributes.

  absl::StatusOr<FileInfo> Stat(std::string_view path, const StatOptions& options = {}) const;
  absl::StatusOr<FileInfo> Lstat(std::string_view path) const;
  std::vector<absl::StatusOr<FileInfo>> StatMany(std::span<const std::string> paths,
                                                 const StatOptions& options = {}) const;
  // The same in bounded memory: `take` gets the results in order, some thousands at a time. An
  // error says why the rest were not tried.
  using StatTaker = std::function<void(std::span<absl::StatusOr<FileInfo>>)>;
  absl::Status StatEach(std::span<const std::string> paths, const StatTaker& take,
                        const StatOptions& options = {}) const;

  absl::Status SetAttributes(std::string_view path, const AttributeChange& change) const;
  std::vector<absl::Status> SetAttributesMany(std::span<const std::string> paths,
                                              std::span<const AttributeChange> changes) const;
  absl::Status Chmod(std::string_view path, uint32_t mode) const;
  absl::Status Chown(std::string_view path, std::optional<uint32_t> uid,
                     std::optional<uint32_t> gid) const;
  absl::Status Truncate(std::string_view path, uint64_t size) const;
  // As SetAttributes, and gives the outcome, with a directory's exact attributes.
  absl::StatusOr<FileInfo> SetAndStat(std::string_view path, const AttributeChange& change) const;

  absl::StatusOr<SpaceInfo> StatFs() const;

  // Extended attributes: user.*, trusted.*, and the POSIX ACLs system.posix_acl_access and
  // system.posix_acl_default. `flags` takes XATTR_CREATE and XATTR_REPLACE.

  absl::StatusOr<std::string> GetXattr(std::string_view path, std::string_view name,
                                       bool follow_symlinks = true) const;
  absl::StatusOr<std::vector<std::string>> ListXattrs(std::string_view path,
                                                      bool follow_symlinks = true) const;
  absl::Status SetXattr(std::string_view path, std::string_view name, std::string_view value,
                        int flags = 0, bool follow_symlinks = true) const;
  absl::Status RemoveXattr(std::string_view path, std::string_view name,
                           bool follow_symlinks = true) const;

  // Names.

  absl::Status Mkdir(std::string_view path, uint32_t mode = 0777) const;
  std::vector<absl::Status> MkdirMany(std::span<const std::string> paths,
                                      uint32_t mode = 0777) const;
  // Also makes missing parents, and succeeds if the directory is already there.
  absl::Status MakeDirs(std::string_view path, uint32_t mode = 0777) const;

  absl::Status Unlink(std::string_view path) const;
  std::vector<absl::Status> UnlinkMany(std::span<const std::string> paths) const;
  // Each goes only if it is still the inode and version that is expected.
  std::vector<absl::Status> UnlinkUnchanged(std::span<const std::string> paths,
                                            std::span<const Expectation> expected) const;
  absl::Status Rmdir(std::string_view path) const;
  // Removes a directory and all in it, following no symlink. Refuses the root.
  absl::Status RemoveTree(std::string_view path) const;

  absl::Status Rename(std::string_view from, std::string_view to,
                      const RenameOptions& options = {}) const;
  // From then on, each use of the file by any of its names takes a second round trip.
  absl::StatusOr<FileInfo> Link(std::string_view from, std::string_view to,
                                const LinkOptions& options = {}) const;

  absl::StatusOr<FileInfo> MakeNode(std::string_view path, const NewNode& node) const;

  absl::Status Symlink(std::string_view target, std::string_view path) const;
  std::vector<absl::Status> SymlinkMany(std::span<const std::string> targets,
                                        std::span<const std::string> paths) const;
  absl::StatusOr<std::string> ReadLink(std::string_view path) const;

  // Listings. They are sorted by name as bytes, and leave out "." and "..". A name that comes or
  // goes meanwhile may or may not show; every other shows once.

  absl::StatusOr<std::vector<DirEntry>> ReadDir(std::string_view path,
                                                const ListOptions& options = {}) const;

  // The next entries, in bounded memory. ESTALE if the path has come to name another directory.
  absl::StatusOr<std::vector<DirEntry>> ReadDirPage(std::string_view path, DirCursor& cursor,
                                                    const ListOptions& options = {}) const;

  // Lists a whole tree, many directories to a message, following no symlink below `path`. `visit`
  // gets each directory after its parent, a large one in several parts. An error ends the walk.
  // It also reaches the paths that a rename has made too long for other calls.
  using Visitor =
      std::function<absl::Status(const std::string& directory, std::span<const DirEntry>)>;
  absl::Status Walk(std::string_view path, const Visitor& visit,
                    const ListOptions& options = {}) const;

  // Sums up the regular files at or below `path`, each once however many hard links it has. The
  // MNodes keep the sums, so its cost goes by directories, not by files.
  absl::StatusOr<TreeSize> MeasureTree(std::string_view path) const;
  // When a name last came or went in each of these directories, by their inodes, or 0 if none has.
  // It is always 0 in a snapshot. It costs one message to each MNode for thousands of them.
  absl::StatusOr<std::vector<int64_t>> LastChanges(std::span<const uint64_t> directories) const;

  // Snapshots. One is a directory's tree as of one moment, read-only, at "/.snapshots/NAME".

  // Gives that path. The directory must be the caller's. It has this client's unsynced writes too.
  absl::StatusOr<std::string> Snapshot(std::string_view path, std::string_view name) const;
  // Those that the caller may enter, oldest first.
  absl::StatusOr<std::vector<SnapshotInfo>> Snapshots() const;
  absl::Status DeleteSnapshot(std::string_view name) const;
  // Visits what differs from one snapshot to `other`, or else to what is now at its path. The paths
  // come depth first and sorted by name. An error from `visit` ends the call.
  absl::Status DiffSnapshot(std::string_view name, std::optional<std::string_view> other,
                            const std::function<absl::Status(const Difference&)>& visit) const;

  // Has the coordinator take snapshots of whatever is at the path, and keep the last few.
  absl::Status ScheduleSnapshots(std::string_view path, std::chrono::seconds every,
                                 uint32_t keep) const;
  // Its snapshots stay.
  absl::Status EndSchedule(std::string_view path) const;
  // The caller's own, or all for root.
  absl::StatusOr<std::vector<SnapshotSchedule>> Schedules() const;

  // Clones. One shares its source's data, and neither sees the other's later changes.

  // Of a file or a tree, live or in a snapshot, with its attributes as `cp -a` keeps them. `to`
  // must be new, and appears when it is whole. A live tree is not read as of one moment.
  absl::Status Clone(std::string_view from, std::string_view to) const;
  // As WriteMany, with the bytes of files. ESTALE if a source is no longer where it was seen.
  std::vector<absl::Status> CloneMany(std::span<const CloneItem> items) const;
  // As copy_file_range(2), between Files of this connection: it may do less than `length`, and
  // gives 0 at the end. What it cannot share it writes, and that is durable once `to` is synced.
  static absl::StatusOr<uint64_t> CloneRange(File& from, uint64_t from_offset, File& to,
                                             uint64_t to_offset, uint64_t length);

 private:
  friend class Admin;
  friend class AsyncClient;
  friend class libfs::TreeClient;

  explicit Client(std::shared_ptr<const libfs::Context> context);

  const std::shared_ptr<const libfs::Context> context_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_CLIENT_H_
