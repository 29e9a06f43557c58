#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_FILE_LEASES_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_FILE_LEASES_H_

#include <map>
#include <unordered_map>

#include "frontends/archive/writable/calls.h"

namespace kestrelfs::archive::live {

// Who has a directory's files open, and who may cache them: many readers, or one writer. It never
// waits: a call that meets a lease is told whose it is, and has it recalled. It is a value, with no
// lock.
class FileLeases {
 public:
  using Holders = google::protobuf::RepeatedPtrField<Holder>;

  // Whether the writer may read the file, or with `exclusive` change it. If not, it loses its own
  // lease, so that no two wait for each other. kLeaseInTheWay fills `in_the_way`, and reserves the
  // next turn. kNotYet says that another has that turn.
  absl::Status Check(uint64_t inode, uint32_t writer, bool exclusive, Holders& in_the_way);
  // After Check. Gives the lease's length, which is 0 while another waits.
  Duration Grant(uint64_t inode, uint32_t writer, bool exclusive, Instant end);
  void Release(uint64_t inode, uint32_t writer, bool closed);

  bool IsOpen(uint64_t inode) const;
  bool IsBeingWritten(uint64_t inode) const;
  bool empty() const { return files_.empty(); }
  // Forgets the opens of writers that have not spoken of them for long.
  void Expire();
  // When the last lease of any other writer ends.
  Instant LastEndBeside(uint32_t writer) const;

  // For the directory's next leader.
  Holders Export() const;
  void Import(const Holders& holders);

 private:
  struct Use {
    bool exclusive = false;
    Instant end;
    Instant heard = Now();
  };
  struct File {
    std::map<uint32_t, Use> uses;
    uint32_t next = 0;
    Instant next_until;
  };

  std::unordered_map<uint64_t, File> files_;
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_FILE_LEASES_H_
