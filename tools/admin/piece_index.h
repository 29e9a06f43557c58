#ifndef KESTRELFS_TOOLS_ADMIN_PIECE_INDEX_H_
#define KESTRELFS_TOOLS_ADMIN_PIECE_INDEX_H_

#include <array>
#include <cstdint>
#include <memory>
#include <span>
#include <string_view>

#include "absl/status/statusor.h"
#include "proto/backup.pb.h"

namespace kestrelfs::libfs {

// Where the last backup has its pieces, by their keys. It is a hash table in a mapped temporary
// file, so it may be larger than memory. It is for one thread.
class PieceIndex {
 public:
  static constexpr size_t kKeyBytes = 16;

  static absl::StatusOr<std::unique_ptr<PieceIndex>> Make(uint64_t capacity);
  PieceIndex(const PieceIndex&) = delete;
  PieceIndex& operator=(const PieceIndex&) = delete;
  ~PieceIndex();

  // Past the capacity it does nothing.
  void Add(const v1::BackupPiece& piece);

  // Fills in all else of a piece that has its key, if it is there.
  bool Find(v1::BackupPiece& piece) const;

 private:
  struct Slot {
    std::array<char, kKeyBytes> key;
    uint64_t pack;  // 0 in a free one.
    uint32_t offset;
    uint32_t length;
    uint32_t crc;
  };

  PieceIndex(std::span<Slot> slots, uint64_t capacity) : slots_(slots), room_(capacity) {}
  Slot& SlotFor(std::string_view key) const;

  const std::span<Slot> slots_;
  uint64_t room_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_ADMIN_PIECE_INDEX_H_
