#ifndef KESTRELFS_FRONTENDS_ARCHIVE_VERIFIER_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_VERIFIER_H_

#include "frontends/archive/job_progress.h"

namespace kestrelfs::archive {

// Reads all of an archive back, and checks every checksum. With `source`, it then deletes each of
// the files there that is just as the archive has it.
absl::Status VerifyArchive(Archive& archive, const Client& client, const std::string* source,
                           JobProgress& progress);

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_VERIFIER_H_
