#include <fcntl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <cstdlib>

#include "absl/strings/str_split.h"
#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/s3/authorities.h"
#include "tools/cli/doctor/checks.h"

namespace kestrelfs::cli {

namespace {

constexpr auto kFine = Diagnosis::Level::kOk;
constexpr auto kDoubtful = Diagnosis::Level::kWarning;

// Empty if there is none.
std::string FindProgram(std::string_view name) {
  const char* const path = std::getenv("PATH");
  for (const absl::string_view folder :
       absl::StrSplit(path == nullptr ? "/usr/bin:/bin" : path, ':')) {
    std::string file = Cat(folder, "/", name);
    if (access(file.c_str(), X_OK) == 0) return file;
  }
  return "";
}

Diagnosis CheckFuse() {
  const absl::Status device = LocalFile::Open("/dev/fuse", O_RDWR).status();
  if (!device.ok()) {
    return {
        "fuse", kDoubtful, Cat("cannot open /dev/fuse: ", ErrnoText(ErrorNumber(device))),
        "Only 'kestrelfs mount' needs it. Run 'modprobe fuse' and let this account read and write "
        "the device, or start the container with '--device /dev/fuse --cap-add SYS_ADMIN'."};
  }
  if (geteuid() == 0) return {"fuse", kFine, "root can open /dev/fuse"};
  const std::string helper = FindProgram("fusermount3");
  struct stat info {};
  if (helper.empty() || stat(helper.c_str(), &info) != 0 || (info.st_mode & S_ISUID) == 0 ||
      info.st_uid != 0) {
    return {"fuse", kDoubtful,
            helper.empty() ? "fusermount3 is not on PATH"
                           : Cat(Quote(helper), " is not set-user-ID root"),
            "Only 'kestrelfs mount' needs it. Install the system's package fuse3, and put its "
            "fusermount3 first on PATH."};
  }
  return {"fuse", kFine, Cat("this account can mount through ", Quote(helper))};
}

// `unit` is what the message and ulimit count in.
Diagnosis CheckLimit(std::string check, int resource, rlim_t least, rlim_t unit,
                     std::string_view what, std::string advice) {
  rlimit limit{};
  getrlimit(resource, &limit);
  if (limit.rlim_cur == RLIM_INFINITY) return {std::move(check), kFine, "no limit"};
  const bool enough = limit.rlim_cur >= least;
  return {std::move(check), enough ? kFine : kDoubtful,
          Cat("at most ", limit.rlim_cur / unit, " ", what), enough ? "" : std::move(advice)};
}

Diagnosis CheckSharedMemory() {
  struct statvfs space {};
  const uint64_t free = statvfs("/dev/shm", &space) == 0 ? space.f_bavail * space.f_frsize : 0;
  const std::string finding = Cat("/dev/shm has ", free / kMiB, " MiB free");
  if (free >= 512 * kMiB) return {"shared memory", kFine, finding};
  return {"shared memory", kDoubtful, finding,
          "A DataLoader's workers pass their batches through it. Start the container with "
          "'--shm-size 8g'."};
}

Diagnosis CheckAuthorities() {
  const char* const bundle = std::getenv("AWS_CA_BUNDLE");
  const s3::Authorities found = s3::Authorities::Find(bundle == nullptr ? "" : bundle);
  const bool usable = found.file.empty() ? std::getenv("SSL_CERT_DIR") != nullptr
                                         : access(found.file.c_str(), R_OK) == 0;
  if (usable) return {"certificates", kFine, Cat("buckets are checked against ", found.Describe())};
  return {"certificates", kDoubtful,
          found.file.empty() ? "found no file of certificate authorities"
                             : Cat("cannot read ", Quote(found.file)),
          "Only buckets over https need it. Install the system's package ca-certificates, or name "
          "a file in SSL_CERT_FILE or AWS_CA_BUNDLE."};
}

}  // namespace

std::vector<Diagnosis> CheckMachine() {
  return {
      CheckFuse(),
      CheckLimit("open files", RLIMIT_NOFILE, 4096, 1, "for each process",
                 "A client needs several for each server and thread. Run 'ulimit -n 65536' before "
                 "the job."),
      CheckLimit(
          "threads", RLIMIT_NPROC, 4096, 1, "for this account",
          "Each loader process starts a few, and a server up to hundreds. Raise 'ulimit -u'."),
      CheckLimit("address space", RLIMIT_AS, 256 * kGiB, kMiB, "MiB for each process",
                 "A server maps 16 GiB or more for each of its databases, which takes no memory. "
                 "Run 'ulimit -v unlimited' before 'kestrelfs serve' or kestrelfs.local()."),
      CheckSharedMemory(),
      CheckAuthorities(),
  };
}

}  // namespace kestrelfs::cli
