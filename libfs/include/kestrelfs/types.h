// Paths and names are bytes. A relative path starts at the root.
#ifndef KESTRELFS_TYPES_H_
#define KESTRELFS_TYPES_H_

#include <sys/stat.h>

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/status.h"

namespace kestrelfs {

// The user that permissions are checked for, and that owns new files.
struct Credentials {
  uint32_t uid = 0;
  uint32_t gid = 0;
  std::vector<uint32_t> groups;
};

struct ClientOptions {
  // How long a call waits without progress before it fails. At most an hour.
  std::chrono::nanoseconds timeout = std::chrono::seconds(30);
  // By default, the token's. With an admin token, those that the process has at each call.
  std::optional<Credentials> credentials;
  std::optional<uint32_t> umask;
  // For write-back, read-ahead, and the spare Buffers that are kept for reuse.
  size_t memory_budget = size_t{48} << 20;
  // Without either: $KESTRELFS_TOKEN, $KESTRELFS_TOKEN_FILE, or the key that `kestrelfs serve` or
  // `init` has saved for this account, which counts as an admin token.
  std::string token;
  std::string token_file;
  // A PEM file of the authority to trust, or else $KESTRELFS_TLS_CA. A token of a cluster with TLS
  // has that built in.
  std::string tls_ca;
  // A folder on a local disk for the node cache, or else $KESTRELFS_CACHE_DIR. Without either there
  // is no cache.
  std::string cache_dir;
  // Its bound in bytes, or else $KESTRELFS_CACHE_SIZE. Without either, a cache keeps the size that
  // it has, and a new one gets half of the disk's free space.
  uint64_t cache_size = 0;

  // With an admin token: use the streams that servers keep for admins, and so get through when they
  // have all the clients that they take. It is for a few monitors and tools, not for jobs.
  bool reserved_streams = false;

  // What `kestrelfs top` shows its calls under, or else $KESTRELFS_JOB or $SLURM_JOB_ID.
  std::string job;
};

// What a client has done since it connected. See Client::Stats.
struct ClientStats {
  uint64_t files_read = 0;  // Whole, in ranges, or opened for reading.
  uint64_t bytes_read = 0;
  // These leave out the files of up to 4 KiB, which come with their metadata.
  uint64_t cache_hit_bytes = 0;
  uint64_t cache_miss_bytes = 0;
  uint64_t shared_memory_bytes = 0;
  uint64_t retries = 0;       // Of a batch, after a server has failed it.
  uint64_t hedged_reads = 0;  // Of blobs, from another copy since the first was slow.
  double wait_seconds = 0;    // For servers and the cache, summed over threads.
};

struct FileRange {
  std::string path;
  uint64_t offset = 0;
  uint64_t length = 0;
};

// A directory's attributes are spread over all MNodes. These are their sums.
struct DirectoryTotals {
  uint64_t children = 0;
  uint64_t subdirectories = 0;
  uint64_t bytes = 0;  // Of its own files, without those in subdirectories.
};

// An inode, and where it was last seen. It finds the inode without a path; see Client::At. The
// default is the root.
struct NodeRef {
  uint64_t inode = 1;
  // Also 0 for a file that has had hard links, whose name is then not its own.
  uint64_t parent = 0;
  std::string name;
  uint64_t grant = 0;     // Shows the servers that a user has reached the inode.
  uint64_t snapshot = 0;  // As in FileInfo.

  bool operator==(const NodeRef&) const = default;
};

struct FileInfo {
  uint64_t inode = 0;  // Survives a rename, and is never reused.
  uint32_t mode = 0;   // As st_mode.
  uint32_t nlink = 0;
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint64_t size = 0;
  int64_t atime_ns = 0;  // Reading does not change it.
  int64_t mtime_ns = 0;
  int64_t ctime_ns = 0;
  uint64_t rdev = 0;
  uint64_t holes = 0;          // The bytes of the size that take no space.
  uint64_t version = 0;        // Grows with every change, except those of a directory's entries.
  bool has_xattrs = false;     // ACLs count too.
  uint32_t quota = 0;          // The id of the innermost quota that it counts towards, or 0.
  std::optional<NodeRef> ref;  // Only from a client that Client::At has made.
  std::string content_tag;     // See WriteOptions.
  std::optional<DirectoryTotals> totals;  // See StatOptions::exact_directories.
  uint64_t linked_bytes = 0;              // Those of the size that stay in a bucket.
  uint64_t snapshot = 0;                  // The number of the snapshot that it is in, or 0.
  // It is a snapshot's top, which not all may enter who could find its name. Cache no such lookup.
  bool gated = false;

  bool is_file() const { return S_ISREG(mode); }
  bool is_directory() const { return S_ISDIR(mode); }
  bool is_symlink() const { return S_ISLNK(mode); }
};

struct StatOptions {
  bool follow_symlinks = true;
  // Asks every MNode for its share of a directory, in a second round trip. Without this, a
  // directory's nlink is 1 and its times leave out the coming and going of children.
  bool exact_directories = false;
};

struct DirEntry {
  std::string name;
  uint64_t inode = 0;
  uint32_t type = 0;             // The S_IFMT bits of the mode. 0 if the entry is damaged.
  std::optional<FileInfo> info;  // See ListOptions::with_info.
};

struct ListOptions {
  // Adds what Lstat would give, at no extra round trip.
  bool with_info = false;
  // With `with_info`, as StatOptions::exact_directories.
  bool exact_directories = false;
  // A page of ReadDirPage is then about this long, and not as long as can be.
  size_t page_size = 0;
};

// A place in a directory. Start with a default one.
struct DirCursor {
  std::string after;       // The last name seen.
  uint64_t directory = 0;  // Its inode, once known.
  bool done = false;
};

// What a path must name for a change to happen. Anything else gives EAGAIN.
struct Expectation {
  uint64_t inode = 0;  // 0 for nothing.
  uint64_t version = 0;
};

struct Xattr {
  std::string name;
  std::string value;
};

// What a write does beyond storing bytes, all in the same step.
struct WriteExtras {
  // A note of up to 128 bytes on the content, such as its digest. Any later write clears it.
  std::string content_tag;
  std::vector<Xattr> xattrs;
  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::optional<int64_t> atime_ns;
  bool exact_mode = false;  // No default ACL, umask or change of owner alters the mode.
  std::optional<Expectation> expected;
  // Called when the file's directory is missing, before another try.
  std::function<absl::Status()> make_directory;
};

struct WriteOptions {
  uint32_t mode = 0666;  // If the file is new.
  bool apply_umask = true;
  std::optional<int64_t> mtime_ns;
  // Puts a new file in the place of a file or symlink that is there, as a rename over it would.
  // Without this, a symlink is followed, and a file keeps its inode, mode and owner.
  bool recreate = false;
  // An AtomicWriter reads them at its Commit, so a digest can be filled in by then.
  std::shared_ptr<const WriteExtras> extras;
};

// It borrows the path and the data.
struct WriteItem {
  std::string_view path;
  std::string_view data;
  WriteOptions options;
};

// What is not given stays as it is.
struct AttributeChange {
  std::optional<uint32_t> mode;
  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::optional<int64_t> atime_ns;
  std::optional<int64_t> mtime_ns;
  bool touch = false;  // Sets both times to the present.
  bool follow_symlinks = true;
  std::optional<uint64_t> size;
  std::optional<std::string> content_tag;
};

struct RenameOptions {
  bool no_replace = false;  // EEXIST if the new name is taken.
  // For a client from Client::At: the directory that the new path starts from, if it is another.
  std::optional<NodeRef> new_base;
  // Its path from the root. Without this, moving a directory to another parent gives EREMOTE.
  std::string new_base_path;
};

struct LinkOptions {
  bool follow_symlinks = false;
  std::optional<NodeRef> new_base;  // As in RenameOptions.
};

// Anything with a name. `mode` has the type bits, as for mknod, and may also make a directory or a
// symlink.
struct NewNode {
  uint32_t mode = S_IFREG | 0666;
  uint64_t rdev = 0;
  std::string_view link_target;
  std::string_view content_tag;  // For a directory.
};

// An advisory lock on bytes [start, end) of a file.
struct FileLock {
  enum class Type { kUnlocked, kShared, kExclusive };

  Type type = Type::kExclusive;
  uint64_t start = 0;
  uint64_t end = UINT64_MAX;
  uint64_t owner = 0;  // Locks of one client and owner never conflict, and replace each other.
  bool flock = false;  // As on Linux, these and the others never conflict.
  uint32_t pid = 0;    // Only for FindLock to report.
};

struct TreeSize {
  uint64_t bytes = 0;
  uint64_t files = 0;
  uint64_t directories = 0;
};

struct SpaceInfo {
  uint64_t used_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t inodes = 0;
};

struct SnapshotInfo {
  std::string name;
  std::string path;     // Of its directory, as that was then.
  uint64_t number = 0;  // Later ones have higher numbers, and none is used again.
  int64_t time_ns = 0;
  uint32_t uid = 0;  // Who took it.
  bool scheduled = false;
  // The bytes that were replaced or removed after it, and before the next snapshot that has them.
  uint64_t held_bytes = 0;
};

struct SnapshotSchedule {
  std::string path;
  std::chrono::seconds every{0};
  uint32_t keep = 0;
  std::string failure;  // Why its last try failed, if it did.
};

struct Difference {
  enum class Kind { kAdded, kRemoved, kChanged };

  Kind kind = Kind::kChanged;
  std::string path;   // Below the top, which is ".".
  uint32_t type = 0;  // The S_IFMT bits of the later mode, if there is one.
};

// It borrows the path.
struct CloneItem {
  NodeRef source;
  std::optional<uint64_t> source_version;  // Any other gives EAGAIN.
  std::string_view path;
  WriteOptions options;
};

namespace libfs {

class BufferPool;

// Most calls return Abseil's types, and a function's linker name leaves its return type out. A
// program with another Abseil would thus link, and then crash. This one's name has those types, and
// is the error message.
bool LibFS_was_built_with_another_Abseil_or_std_string_so_use_kestrelfs_c_h(const absl::Status*,
                                                                            absl::string_view,
                                                                            const std::string*);
inline const bool kBuiltAlike =
    LibFS_was_built_with_another_Abseil_or_std_string_so_use_kestrelfs_c_h(nullptr, {}, nullptr);

}  // namespace libfs

// A file's bytes. It may outlive its client, which otherwise reuses its memory for later reads.
class Buffer {
 public:
  Buffer() = default;
  Buffer(Buffer&& other) noexcept { Swap(other); }
  Buffer& operator=(Buffer&& other) noexcept {
    Buffer(std::move(other)).Swap(*this);
    return *this;
  }
  ~Buffer();

  char* data() { return data_; }
  const char* data() const { return data_; }
  size_t size() const { return size_; }
  std::string_view view() const { return {data_, size_}; }

 private:
  friend class libfs::BufferPool;

  void Swap(Buffer& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    std::swap(pool_, other.pool_);
  }

  char* data_ = nullptr;
  size_t size_ = 0;
  std::shared_ptr<libfs::BufferPool> pool_;
};

// See Client::ReadManyInto.
struct ReadSlot {
  size_t index = 0;  // Into the paths, or the ranges.
  uint64_t size = 0;
  char* data = nullptr;
  uint64_t inode = 0;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_TYPES_H_
