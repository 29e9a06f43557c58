#include "tools/admin/piece_index.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <string>

#include "common/base/codec.h"
#include "common/base/local_file.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::libfs {

absl::StatusOr<std::unique_ptr<PieceIndex>> PieceIndex::Make(uint64_t capacity) {
  capacity = std::min(capacity, uint64_t{1} << 40);
  const size_t slots = capacity + capacity / 2 + 1;
  // Not /tmp, which is often in memory.
  const char* const configured = std::getenv("TMPDIR");
  const std::string folder = configured != nullptr && *configured != '\0' ? configured : "/var/tmp";
  const std::string path = Cat(folder, "/kestrelfs-backup-", RandomId());
  KFS_ASSIGN_OR_RETURN(const LocalFile file, LocalFile::Open(path, O_RDWR | O_CREAT | O_EXCL));
  unlink(path.c_str());
  const size_t bytes = slots * sizeof(Slot);
  const std::string what = Cat("the last backup's index needs ", HumanBytes(bytes), " in ",
                               Quote(folder), ", or in another $TMPDIR");
  if (const int error = posix_fallocate(file.fd(), 0, static_cast<off_t>(bytes)); error != 0)
    return Annotate(Error(error), what);
  void* const memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file.fd(), 0);
  if (memory == MAP_FAILED) return SystemError(what);
  madvise(memory, bytes, MADV_RANDOM);
  return std::unique_ptr<PieceIndex>(new PieceIndex({static_cast<Slot*>(memory), slots}, capacity));
}

PieceIndex::~PieceIndex() { munmap(slots_.data(), slots_.size_bytes()); }

PieceIndex::Slot& PieceIndex::SlotFor(std::string_view key) const {
  size_t at = Decoder(key).U64() % slots_.size();
  while (slots_[at].pack != 0 && std::string_view(slots_[at].key.data(), kKeyBytes) != key)
    at = (at + 1) % slots_.size();
  return slots_[at];
}

void PieceIndex::Add(const v1::BackupPiece& piece) {
  if (room_ == 0 || piece.key().size() != kKeyBytes) return;
  --room_;
  Slot& slot = SlotFor(piece.key());
  slot = {{}, piece.pack(), piece.offset(), piece.length(), piece.crc()};
  piece.key().copy(slot.key.data(), kKeyBytes);
}

bool PieceIndex::Find(v1::BackupPiece& piece) const {
  const Slot& slot = SlotFor(piece.key());
  if (slot.pack == 0) return false;
  piece.set_pack(slot.pack);
  piece.set_offset(slot.offset);
  piece.set_length(slot.length);
  piece.set_crc(slot.crc);
  return true;
}

}  // namespace kestrelfs::libfs
