#ifndef KESTRELFS_TOOLS_TRANSFER_FORMATS_INFLATE64_H_
#define KESTRELFS_TOOLS_TRANSFER_FORMATS_INFLATE64_H_

#include <array>
#include <span>
#include <string>
#include <vector>

#include "tools/transfer/entry.h"

namespace kestrelfs::transfer {

// Decodes Deflate64, which Windows Explorer chooses for large zips and no packaged library reads.
// It is RFC 1951 with a 64 KiB window, two more distance codes, and 16 extra bits on length code
// 285. It is for one thread, and after a failure every Read fails.
class Inflate64 {
 public:
  explicit Inflate64(Reader input) : input_(std::move(input)) {}

  // As a Reader.
  absl::StatusOr<size_t> Read(std::span<char> buffer);

 private:
  // Indexed by the next bits of input. An element is a symbol times 16 plus its code's length.
  using Code = std::vector<uint16_t>;

  // After a failure these go on with zeros, and `status_` tells.
  uint32_t Peek(int count);
  uint32_t Take(int count);
  uint32_t Symbol(const Code& code);
  Code Build(std::span<const uint8_t> lengths);
  void Fail();

  void StartBlock();
  void ReadCodes();
  void StartMatch(uint32_t symbol);

  const Reader input_;
  absl::Status status_;
  std::string chunk_;
  size_t chunk_used_ = 0;
  uint64_t bits_ = 0;
  int bit_count_ = 0;

  bool last_block_ = false;
  bool in_coded_block_ = false;
  size_t stored_left_ = 0;
  size_t match_left_ = 0;
  size_t distance_ = 0;
  Code literals_;
  Code distances_;
  std::string window_ = std::string(size_t{1} << 16, '\0');
  uint64_t produced_ = 0;
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_FORMATS_INFLATE64_H_
