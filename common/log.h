#ifndef KESTRELFS_COMMON_LOG_H_
#define KESTRELFS_COMMON_LOG_H_

#include <string_view>

namespace kestrelfs {

// Writes one timestamped line to standard error. Pass users' text through Quote first.
void Log(std::string_view message);

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_LOG_H_
