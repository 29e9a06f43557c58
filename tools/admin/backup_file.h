// The framing of a backup: a header, and then records, each after its length and checksum.
#ifndef KESTRELFS_TOOLS_ADMIN_BACKUP_FILE_H_
#define KESTRELFS_TOOLS_ADMIN_BACKUP_FILE_H_

#include <optional>
#include <string>

#include "common/base/local_file.h"
#include "kestrelfs/admin.h"
#include "proto/backup.pb.h"
#include "tools/transfer/pending_name.h"

namespace kestrelfs::libfs {

inline constexpr uint32_t kBackupFormat = 2;

void CountRecord(const v1::BackupRecord& record, BackupReport& report);

// Writes a backup, from one thread. A regular file appears only at Finish, whole and durable.
class BackupWriter {
 public:
  // "-" is standard output.
  static absl::StatusOr<std::unique_ptr<BackupWriter>> Create(const std::string& path);

  absl::Status Add(const v1::BackupRecord& record);
  absl::Status Finish();

 private:
  BackupWriter() = default;

  std::optional<transfer::PendingName> name_;
  std::optional<LocalFile> file_;
  std::string buffer_;
  uint64_t records_ = 0;
};

// Reads a backup once, in order, from one thread, and checks each record.
class BackupReader {
 public:
  // "-" is standard input.
  static absl::StatusOr<std::unique_ptr<BackupReader>> Open(const std::string& path);

  // The first is the start, and false stands for the end. EBADMSG if it is damaged or cut short.
  absl::StatusOr<bool> Next(v1::BackupRecord& record);

  // Whether it can be opened and read a second time.
  bool is_regular() const;

 private:
  BackupReader(LocalFile file, std::string name) : file_(std::move(file)), name_(std::move(name)) {}

  absl::StatusOr<std::string_view> Take(size_t size);
  absl::Status Damaged(std::string_view how) const;

  const LocalFile file_;
  const std::string name_;
  std::string buffer_;
  size_t taken_ = 0;
  uint64_t records_ = 0;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_ADMIN_BACKUP_FILE_H_
