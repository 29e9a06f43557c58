#include <sys/file.h>

#include "frontends/mount/ops/operations.h"
#include "frontends/mount/volume.h"

namespace kestrelfs::mount {

namespace {

using Type = FileLock::Type;

FileLock LockOf(const struct flock& range, const fuse_file_info& info) {
  const auto start = static_cast<uint64_t>(range.l_start);
  return {.type = range.l_type == F_RDLCK   ? Type::kShared
                  : range.l_type == F_WRLCK ? Type::kExclusive
                                            : Type::kUnlocked,
          .start = start,
          .end = range.l_len == 0 ? UINT64_MAX : start + range.l_len,
          .owner = info.lock_owner,
          .pid = static_cast<uint32_t>(range.l_pid)};
}

void GetLock(fuse_req_t request, fuse_ino_t, fuse_file_info* info, struct flock* range) {
  const auto found = OpenedFile::Of(info).file->FindLock(LockOf(*range, *info));
  if (!found.ok()) return Reply(request, found.status());
  struct flock answer = {.l_type = F_UNLCK};
  if (const std::optional<FileLock>& held = *found) {
    answer.l_type = held->type == Type::kShared ? F_RDLCK : F_WRLCK;
    answer.l_start = static_cast<off_t>(held->start);
    answer.l_len = held->end == UINT64_MAX ? 0 : static_cast<off_t>(held->end - held->start);
    answer.l_pid = static_cast<pid_t>(held->pid);
  }
  fuse_reply_lock(request, &answer);
}

// The next holder must see what this one wrote.
void ChangeLock(fuse_req_t request, const fuse_file_info* info, const FileLock& lock, bool wait) {
  const std::shared_ptr<File>& file = OpenedFile::Of(info).file;
  if (const absl::Status stored = file->Sync(); !stored.ok()) return Reply(request, stored);
  Volume::Of(request).locks().Set(request, file, lock, wait);
}

void Flock(fuse_req_t request, fuse_ino_t, fuse_file_info* info, int operation) {
  const Type type = (operation & LOCK_SH) != 0   ? Type::kShared
                    : (operation & LOCK_EX) != 0 ? Type::kExclusive
                                                 : Type::kUnlocked;
  // The kernel's owner is an address, which it may use again before the old file is released here.
  ChangeLock(request, info, {.type = type, .owner = OpenedFile::Of(info).number, .flock = true},
             (operation & LOCK_NB) == 0);
}

}  // namespace

void AddLockOperations(fuse_lowlevel_ops& table) {
  table.getlk = GetLock;
  table.setlk = [](fuse_req_t request, fuse_ino_t, fuse_file_info* info, struct flock* range,
                   int wait) { ChangeLock(request, info, LockOf(*range, *info), wait != 0); };
  table.flock = Flock;
}

}  // namespace kestrelfs::mount
