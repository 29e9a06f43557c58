#ifndef KESTRELFS_TOOLS_TRANSFER_PENDING_NAME_H_
#define KESTRELFS_TOOLS_TRANSFER_PENDING_NAME_H_

#include <fcntl.h>
#include <unistd.h>

#include <cstdio>
#include <string>

#include "common/base/local_file.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::transfer {

// A name beside `path`, for a local file that is to take its place once whole. Unless Publish has
// succeeded, the destructor removes that file.
class PendingName {
 public:
  explicit PendingName(std::string path)
      : path_(std::move(path)),
        temporary_(Cat(path_.substr(0, path_.rfind('/') + 1), ".kestrelfs-", RandomId())) {}
  PendingName(const PendingName&) = delete;
  PendingName& operator=(const PendingName&) = delete;
  ~PendingName() {
    if (!published_) unlink(temporary_.c_str());
  }

  const std::string& temporary() const { return temporary_; }

  absl::StatusOr<LocalFile> Create(mode_t mode) const {
    absl::StatusOr<LocalFile> file = LocalFile::Open(temporary_, O_WRONLY | O_CREAT | O_EXCL, mode);
    if (file.ok()) return file;
    return Annotate(Error(ErrorNumber(file.status())), Cat("cannot write ", Quote(path_)));
  }

  // Renames the file into place. It syncs nothing.
  absl::Status Publish() {
    published_ = std::rename(temporary_.c_str(), path_.c_str()) == 0;
    return published_ ? absl::OkStatus() : SystemError(Cat("cannot write ", Quote(path_)));
  }

 private:
  const std::string path_;
  const std::string temporary_;
  bool published_ = false;
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_PENDING_NAME_H_
