// A stored value is a Protocol Buffers message and then a CRC-32C of its key and that message.
// LMDB has no checksums of its own.
#ifndef KESTRELFS_COMMON_KV_RECORD_H_
#define KESTRELFS_COMMON_KV_RECORD_H_

#include <google/protobuf/message_lite.h>

#include <optional>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/kv/transaction.h"

namespace kestrelfs::kv {

using Message = google::protobuf::MessageLite;

// How many bytes too long the record is for one page of LMDB. Those take a second page whole.
size_t BytesPastPage(const Message& record);

void PutRecord(Transaction& txn, Table table, std::string_view key, const Message& record);

// The serialized message in a value, unless that is damaged.
std::optional<std::string_view> RecordBody(std::string_view key, std::string_view value);

// EIO if the value is damaged.
absl::Status ParseRecord(std::string_view key, std::string_view value, Message& record);

// Returns whether the key exists. If not, `record` is left alone.
absl::StatusOr<bool> GetRecord(Transaction& txn, Table table, std::string_view key,
                               Message& record);

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_RECORD_H_
