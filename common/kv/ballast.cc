#include "common/kv/ballast.h"

#include <fcntl.h>
#include <unistd.h>

#include <filesystem>

#include "common/base/local_file.h"

namespace kestrelfs::kv {

void Ballast::Keep(const DiskRoom& room) {
  if (room.for_data() == 0) kept_ = false;  // It, or a neighbour, may drop the file now.
  if (kept_ || room.for_data() == 0) return;
  kept_ = true;  // A file system that cannot allocate ahead is not asked again.
  const absl::StatusOr<LocalFile> file = LocalFile::Open(path_, O_WRONLY | O_CREAT);
  if (file.ok())
    fallocate(file->fd(), 0, 0,
              static_cast<off_t>(std::min<uint64_t>(room.reserve / 4, kMaxBallastBytes)));
}

bool Ballast::Drop() {
  kept_ = false;
  if (unlink(path_.c_str()) == 0) return true;
  // The databases beside it may have used up what its own has freed.
  namespace fs = std::filesystem;
  std::error_code error;
  for (fs::directory_iterator next(fs::path(path_).parent_path() / "..", error), end;
       !error && next != end; next.increment(error)) {
    const fs::path& folder = next->path();
    if (access((folder / "commits.log").c_str(), F_OK) == 0 &&
        access((folder / "data.mdb").c_str(), F_OK) == 0 &&
        unlink((folder / "ballast").c_str()) == 0)
      return true;
  }
  return false;
}

}  // namespace kestrelfs::kv
