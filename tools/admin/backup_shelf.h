// Backups in a bucket, which share the pieces that have not changed.
//
// clang-format off
// Invariants:
//  - Packs never change, and a manifest is put only once all its packs are there.
//  - A backup uses only its own packs and those of the backup before it, whose number is one less.
//  - Each number is taken once, by a conditional put, so of two backups at a time one starts again.
//  - A pack's id starts with its backup's number. One of a number that is taken gains no new user.
// clang-format on

#ifndef KESTRELFS_TOOLS_ADMIN_BACKUP_SHELF_H_
#define KESTRELFS_TOOLS_ADMIN_BACKUP_SHELF_H_

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "common/s3/object_store.h"
#include "proto/backup.pb.h"
#include "tools/admin/backup_file.h"

namespace kestrelfs::libfs {

// EBADMSG if it is damaged, and ENOTSUP for a newer format.
absl::StatusOr<v1::BackupManifest> ParseManifest(std::string_view bytes);
std::string EncodeManifest(const v1::BackupManifest& manifest);

// A run is records, each after its length.
void AppendToRun(const v1::BackupRecord& record, std::string& run);
absl::StatusOr<std::vector<v1::BackupRecord>> ParseRun(std::string_view run);

// Null for a record without bytes of a file.
v1::BackupPiece* PieceIn(v1::BackupRecord& record);
std::string& PayloadOf(v1::BackupRecord& record);

// Where a schedule keeps the metadata of a volume whose data is at `storage`.
std::string MetadataUrl(const std::string& storage, uint64_t volume);

// The objects below one URL. Calls block. Thread-safe.
class BackupShelf {
 public:
  static absl::StatusOr<std::shared_ptr<BackupShelf>> Open(const std::string& url);

  BackupShelf(std::string url, std::unique_ptr<s3::ObjectStore> objects)
      : url_(std::move(url)), objects_(std::move(objects)) {}

  // Both in order.
  absl::StatusOr<std::vector<uint64_t>> ListNumbers();
  absl::StatusOr<std::vector<uint64_t>> ListPacks();

  // With 0, the newest.
  absl::StatusOr<v1::BackupManifest> Load(uint64_t number);

  // In step with the pieces, and verified.
  absl::StatusOr<std::vector<std::string>> Fetch(std::span<const v1::BackupPiece* const> pieces);

  absl::Status PutPack(uint64_t id, std::string_view bytes);

  // EEXIST if another backup has come first.
  absl::Status Publish(const v1::BackupManifest& manifest);

  // Deletes all but the newest backups, and the packs that none of the rest can use.
  absl::Status Prune(uint32_t keep);

 private:
  absl::StatusOr<std::vector<uint64_t>> ListIds(std::string_view folder);

  const std::string url_;
  const std::unique_ptr<s3::ObjectStore> objects_;
};

// Without `with_data`, the records keep their pieces, and get no bytes.
std::unique_ptr<BackupSource> ReadFromShelf(std::shared_ptr<BackupShelf> shelf,
                                            v1::BackupManifest manifest, bool with_data);

// Makes the next backup, out of the newest one and what that lacks.
absl::StatusOr<std::unique_ptr<BackupSink>> WriteToShelf(std::shared_ptr<BackupShelf> shelf);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_ADMIN_BACKUP_SHELF_H_
