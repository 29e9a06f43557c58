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

// Where a backup's records go, from one thread. It counts as made only once Finish has succeeded.
class BackupSink {
 public:
  virtual ~BackupSink() = default;

  // Whether it wants a `piece` with a key beside each run of a file's bytes.
  virtual bool wants_keys() const { return false; }

  // Whether it has the bytes of that key already, so that the record can do without them.
  virtual bool Has(std::string_view /*key*/) { return false; }

  virtual absl::Status Add(v1::BackupRecord& record) = 0;
  virtual absl::Status Finish(BackupReport& report) = 0;
};

// Where they come from: once, in order, on one thread, and each checked.
class BackupSource {
 public:
  virtual ~BackupSource() = default;

  // The first is the start, and false stands for the end. EBADMSG if it is damaged or cut short.
  virtual absl::StatusOr<bool> Next(v1::BackupRecord& record) = 0;
};

// A regular file appears only at Finish, whole and durable.
class BackupWriter final : public BackupSink {
 public:
  // "-" is standard output.
  static absl::StatusOr<std::unique_ptr<BackupWriter>> Create(const std::string& path);

  absl::Status Add(v1::BackupRecord& record) override;
  absl::Status Finish(BackupReport& report) override;

  // Whether nobody has seen what it has written so far.
  bool is_regular() const { return name_.has_value(); }

 private:
  BackupWriter() = default;

  std::optional<transfer::PendingName> name_;
  std::optional<LocalFile> file_;
  std::string buffer_;
  uint64_t records_ = 0;
};

class BackupReader final : public BackupSource {
 public:
  // "-" is standard input.
  static absl::StatusOr<std::unique_ptr<BackupReader>> Open(const std::string& path);

  absl::StatusOr<bool> Next(v1::BackupRecord& record) override;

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
