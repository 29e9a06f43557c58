#ifndef KESTRELFS_COMMON_BASE_ADDRESS_H_
#define KESTRELFS_COMMON_BASE_ADDRESS_H_

#include <cstdint>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace kestrelfs {

struct Address {
  std::string host;  // An IPv6 address has no brackets here.
  uint16_t port = 0;

  // Parses HOST:PORT or [IPV6]:PORT.
  static absl::StatusOr<Address> Parse(std::string_view text);

  std::string ToString() const;
  bool is_loopback() const;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_ADDRESS_H_
