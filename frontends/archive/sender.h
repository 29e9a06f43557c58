#ifndef KESTRELFS_FRONTENDS_ARCHIVE_SENDER_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_SENDER_H_

#include "frontends/archive/hard_links.h"
#include "frontends/archive/job_progress.h"
#include "frontends/archive/lease.h"

namespace kestrelfs::archive {

// Whether the entry was made from the inode as it is now.
bool IsCurrent(const Entry& entry, const FileInfo& info);
// All of the entry but its name and pieces.
absl::Status Describe(const Client& client, const std::string& path, const FileInfo& info,
                      Entry& entry);

// Brings one shard level with the source. It takes the lease only once it has found a difference. A
// mover makes one for each try at a shard, and runs it on one thread. It owns its copy of the
// shard, and borrows the rest.
class Sender {
 public:
  // Which names it sends. The later names of hard-linked files wait until all shards have the rest.
  struct Scope {
    const HardLinks& links;
    bool later_names = false;
  };

  Sender(const Client& client, const std::string& source, const Archive& archive, Shard shard,
         Scope scope, const ArchiveOptions& options, JobProgress& progress)
      : client_(client),
        source_(source),
        archive_(archive),
        store_(archive.store()),
        shard_(std::move(shard)),
        scope_(scope),
        options_(options),
        progress_(progress) {}

  // `directories` are the source's in this shard, sorted. kLeaseLost if another mover has come.
  absl::Status Run(const std::vector<std::string>& directories);

 private:
  // An entry that is not in the running transaction yet, beside the one that it replaces.
  struct Pending {
    std::string directory;
    std::string path;  // In the cluster.
    Entry entry;
    Entry old;
    bool shared = false;  // Other names will use its pieces.
  };

  absl::StatusOr<Lease*> lease();
  absl::Status SendDirectory(const Table& old);
  absl::Status SendEntry(const std::string& directory, const std::string& name,
                         const FileInfo& info, const Entry* old);
  absl::Status SendLaterNames();
  absl::Status SendContent(Pending& file);
  absl::Status SendLoad();
  absl::Status SendLarge(Pending& file);
  absl::Status DropStaleTags(std::span<Pending> files) const;
  absl::Status AddPiece(Pending& file, uint64_t offset, std::string_view bytes);
  absl::Status Enter(Pending& done);
  // Only an outage ends the job.
  absl::Status Skip(const absl::Status& cause);

  const Client& client_;
  const std::string& source_;
  const Archive& archive_;
  s3::ObjectStore& store_;
  Shard shard_;
  const Scope scope_;
  const ArchiveOptions& options_;
  JobProgress& progress_;
  std::unique_ptr<Lease> lease_;
  std::vector<Pending> later_names_;
  std::vector<Pending> load_;
  size_t load_bytes_ = 0;
};

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_SENDER_H_
