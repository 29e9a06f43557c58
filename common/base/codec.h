// Big-endian integers, whose byte order is their numeric order.
#ifndef KESTRELFS_COMMON_BASE_CODEC_H_
#define KESTRELFS_COMMON_BASE_CODEC_H_

#include <endian.h>

#include <cstdint>
#include <cstring>
#include <string>
#include <string_view>

namespace kestrelfs {

inline void AppendU32(std::string& out, uint32_t value) {
  value = htobe32(value);
  out.append(reinterpret_cast<const char*>(&value), sizeof value);
}

inline void AppendU64(std::string& out, uint64_t value) {
  value = htobe64(value);
  out.append(reinterpret_cast<const char*>(&value), sizeof value);
}

inline std::string EncodeU64(uint64_t value) {
  std::string out;
  AppendU64(out, value);
  return out;
}

inline std::string EncodeU64Pair(uint64_t first, uint64_t second) {
  std::string out = EncodeU64(first);
  AppendU64(out, second);
  return out;
}

// Reads fields off the front of some bytes, which it borrows. Past the end it gives zeros.
class Decoder {
 public:
  explicit Decoder(std::string_view bytes) : rest_(bytes) {}

  uint32_t U32() { return be32toh(Take<uint32_t>()); }
  uint64_t U64() { return be64toh(Take<uint64_t>()); }
  std::string_view rest() const { return rest_; }

 private:
  template <typename Integer>
  Integer Take() {
    Integer value = 0;
    if (rest_.size() < sizeof value) {
      rest_ = {};
    } else {
      std::memcpy(&value, rest_.data(), sizeof value);
      rest_.remove_prefix(sizeof value);
    }
    return value;
  }

  std::string_view rest_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_CODEC_H_
