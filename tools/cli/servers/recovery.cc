#include "tools/cli/servers/recovery.h"

#include <vector>

#include "absl/strings/str_join.h"
#include "common/base/interrupt.h"
#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/security/token.h"
#include "kestrelfs/admin.h"

namespace kestrelfs::cli {

absl::StatusOr<uint64_t> VolumeToRecover(const Arguments& arguments) {
  if (!arguments.recover) return 0;
  KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> volumes,
                       ListRecoverableVolumes(arguments.storage));
  std::vector<std::string> names;
  for (const uint64_t volume : volumes) {
    if (names.emplace_back(security::IdText(volume)) == *arguments.recover) return volume;
  }
  if (volumes.size() == 1 && arguments.recover->empty()) return volumes.front();
  if (volumes.empty())
    return Error(ENOENT,
                 Cat(Quote(arguments.storage),
                     " has no volume's metadata; only 'kestrelfs backup --every' puts it there"));
  return Error(EINVAL, Cat(Quote(arguments.storage), " has the metadata of ",
                           absl::StrJoin(names, " and "), "; name one with --recover-volume"));
}

absl::Status ActOnMetadata(const security::Authority& authority, const std::string& address,
                           bool recover, const StopSignal& stop) {
  const InterruptScope scope([&] { return stop.stopped(); });
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<Client> client,
                       Client::Connect(address, {.token = security::KeyText(authority.key()),
                                                 .reserved_streams = true,
                                                 .job = "metadata backup"}));
  const Admin admin(*client);
  KFS_ASSIGN_OR_RETURN(const BackupReport report,
                       recover ? admin.RecoverMetadata() : admin.BackUpMetadata());
  if (recover)
    Log(Cat("recovered ", report.files, " files of ", HumanBytes(report.bytes),
            " from the bucket"));
  if (!report.unreadable.empty())
    Log("the bucket lacks the metadata of damaged files; run 'kestrelfs fsck'");
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
