// The names of a writable archive's objects and inodes.
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_TABLES_LAYOUT_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_TABLES_LAYOUT_H_

#include <string>
#include <vector>

#include "frontends/archive/format.h"
#include "proto/writable/tables.pb.h"

namespace kestrelfs::archive::live {

using Change = v1::writable::Change;
using Contact = v1::writable::Contact;
using Edit = v1::writable::Edit;
using LogRecord = v1::writable::LogRecord;

inline constexpr const char* kLogsPrefix = "live/logs/";
inline constexpr const char* kStatesPrefix = "live/directories/";

// An inode that a writer has made has the writer's id in its upper half. That is below this.
inline constexpr uint32_t kWriterIds = 1U << 30;
// An inode of the archive as it was made has this bit, and a hash.
inline constexpr uint64_t kArchivedBit = uint64_t{kWriterIds} << 32;
// The archive's hard-linked files live in tables that follow the root's, and have no names.
inline constexpr uint64_t kFirstLinkTable = 2;
inline constexpr uint64_t kLinkTables = 256;

// 0 if no writer has made it.
inline uint32_t CreatorOf(uint64_t inode) { return inode >= kArchivedBit ? 0 : inode >> 32; }

std::string LogPrefix(uint32_t writer);
std::string StatePrefix(uint64_t directory);
std::string NumberedKey(const std::string& prefix, uint64_t number);
// Of the keys that NumberedKey gives, in order.
absl::StatusOr<std::vector<uint64_t>> ListNumbers(s3::ObjectStore& store,
                                                  const std::string& prefix);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_TABLES_LAYOUT_H_
