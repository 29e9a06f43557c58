#ifndef KESTRELFS_COMMON_BASE_CHECKSUM_H_
#define KESTRELFS_COMMON_BASE_CHECKSUM_H_

#include <cstdint>
#include <string_view>

namespace kestrelfs {

// CRC-32C. Pass an earlier result as `previous` to continue it.
uint32_t Crc32c(std::string_view bytes, uint32_t previous = 0);

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_CHECKSUM_H_
