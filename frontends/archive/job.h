// Moving trees between a cluster and an archive. Any number of processes may run the same job at
// once: they share the work, and each returns when all of it is done.
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_JOB_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_JOB_H_

#include "common/base/time.h"
#include "frontends/archive/archive.h"
#include "kestrelfs/client.h"
#include "kestrelfs/progress.h"

namespace kestrelfs::archive {

struct ArchiveOptions : TransferOptions {
  bool verify = false;
  bool remove_source = false;  // It verifies first.
  // Without this, the archive keeps what the source no longer has.
  bool mirror = false;
  // Allows another source than the archive's first, whose files then replace that one's, and
  // `mirror` after an earlier `remove_source`.
  bool force = false;
  Duration lease = std::chrono::seconds(10);
};

// What this process has done.
struct JobReport {
  TransferCounts counts;
  uint64_t sent_bytes = 0;
  uint64_t verified = 0;
  uint64_t removed = 0;
  uint64_t requests = 0;
};

// The contents of the directory `given` go into the archive at `url`, which is made if missing.
// What cannot be read is named in a warning, and the call then fails at its end.
absl::StatusOr<JobReport> ArchiveTree(const Client& caller, const std::string& given,
                                      const std::string& url, const ArchiveOptions& options);

// What `url` names becomes `destination`: in the cluster, or without a client on this machine. A
// file that is there with the same size, mode and time is left alone.
absl::StatusOr<JobReport> RestoreTree(const std::string& url, const Client* client,
                                      const std::string& destination,
                                      const TransferOptions& options);

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_JOB_H_
