#include "common/kv/record.h"

#include <algorithm>

#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/base/status.h"

namespace kestrelfs::kv {

size_t BytesPastPage(const Message& record) {
  constexpr size_t kRoom = 4096 - /*the page's header*/ 16 - sizeof(uint32_t);
  return std::max(record.ByteSizeLong(), kRoom) - kRoom;
}

void PutRecord(Transaction& txn, Table table, std::string_view key, const Message& record) {
  std::string value;
  value.reserve(record.ByteSizeLong() + sizeof(uint32_t));
  value.resize(record.GetCachedSize());
  record.SerializeWithCachedSizesToArray(reinterpret_cast<uint8_t*>(value.data()));
  AppendU32(value, Crc32c(value, Crc32c(key)));
  txn.Put(table, key, std::move(value));
}

std::optional<std::string_view> RecordBody(std::string_view key, std::string_view value) {
  if (value.size() < sizeof(uint32_t)) return std::nullopt;
  const std::string_view body = value.substr(0, value.size() - sizeof(uint32_t));
  if (Decoder(value.substr(body.size())).U32() != Crc32c(body, Crc32c(key))) return std::nullopt;
  return body;
}

absl::Status ParseRecord(std::string_view key, std::string_view value, Message& record) {
  const std::optional<std::string_view> body = RecordBody(key, value);
  if (body && record.ParseFromArray(body->data(), static_cast<int>(body->size())))
    return absl::OkStatus();
  return Error(EIO, "a stored record fails its checksum");
}

absl::StatusOr<bool> GetRecord(Transaction& txn, Table table, std::string_view key,
                               Message& record) {
  const std::optional<std::string_view> value = txn.Get(table, key);
  KFS_RETURN_IF_ERROR(txn.status());
  if (value) KFS_RETURN_IF_ERROR(ParseRecord(key, *value, record));
  return value.has_value();
}

}  // namespace kestrelfs::kv
