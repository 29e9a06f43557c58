#ifndef KESTRELFS_COMMON_BASE_VERSION_H_
#define KESTRELFS_COMMON_BASE_VERSION_H_

#include <string_view>

namespace kestrelfs {

inline constexpr std::string_view kVersion = "0.2.0";

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_VERSION_H_
