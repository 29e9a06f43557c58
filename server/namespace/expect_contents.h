#ifndef KESTRELFS_SERVER_NAMESPACE_EXPECT_CONTENTS_H_
#define KESTRELFS_SERVER_NAMESPACE_EXPECT_CONTENTS_H_

#include <cstddef>
#include <string_view>

#include "common/kv/transaction.h"

namespace kestrelfs::server {

// Before a scan of entries that loads their contents, which lie in another order. If the database
// is cold, it has the disk fetch them together: those of that many entries, or that many bytes.
void ExpectContents(kv::Transaction& txn, std::string_view from, size_t entries, size_t bytes);

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_EXPECT_CONTENTS_H_
