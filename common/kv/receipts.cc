#include "common/kv/receipts.h"

#include <algorithm>
#include <vector>

#include "common/base/codec.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "common/kv/record.h"
#include "proto/disk.pb.h"

namespace kestrelfs::kv {

namespace {

// A client's own record sorts before its receipts, whose sequence numbers start at 1.
std::string ClientKey(uint64_t client) { return EncodeU64Pair(client, 0); }
std::string ReceiptKey(const v1::RequestId& id) {
  return EncodeU64Pair(id.client(), id.sequence());
}

}  // namespace

absl::StatusOr<bool> Receipts::Replay(const v1::RequestId& id, v1::Result& result) {
  if (id.client() == 0 || id.sequence() == 0 || id.done_below() > id.sequence()) {
    return Error(EINVAL,
                 "a request id needs a client, and a sequence of at least 1 and done_below");
  }
  if (!stored_floors_.contains(id.client())) {
    v1::ClientRecord client;
    KFS_RETURN_IF_ERROR(GetRecord(txn_, table_, ClientKey(id.client()), client).status());
    stored_floors_[id.client()] = client.done_below();
  }
  const auto raised = new_floors_.find(id.client());
  if (id.sequence() <
      (raised == new_floors_.end() ? stored_floors_[id.client()] : raised->second)) {
    result.set_error(ESTALE);
    result.set_detail("the client has already given this request up");
    return true;
  }
  return GetRecord(txn_, table_, ReceiptKey(id), result);
}

void Receipts::Store(const v1::RequestId& id, const v1::Result& result) {
  PutRecord(txn_, table_, ReceiptKey(id), result);
  uint64_t& floor = new_floors_[id.client()];
  floor = std::max({floor, id.done_below(), stored_floors_[id.client()]});
}

absl::Status Receipts::Recall(const v1::RequestId& id, v1::Result& result) {
  KFS_ASSIGN_OR_RETURN(const bool settled, Replay(id, result));
  if (!settled) {
    result.set_error(ECANCELED);
    Store(id, result);
  }
  return absl::OkStatus();
}

void Receipts::Trim(int64_t now_ns) {
  for (const auto& [client, floor] : new_floors_) {
    v1::ClientRecord record;
    record.set_done_below(floor);
    record.set_seen_ns(now_ns);
    PutRecord(txn_, table_, ClientKey(client), record);
    DropBelow(client, std::max<uint64_t>(stored_floors_[client], 1), floor);
  }
}

void Receipts::DropBelow(uint64_t client, uint64_t first, uint64_t end) {
  const std::string limit = EncodeU64Pair(client, end);
  std::vector<std::string> keys;
  auto collect = [&](std::string_view key, std::string_view) {
    if (key < limit) keys.emplace_back(key);
    return key < limit;
  };
  if (first < end) txn_.Scan(table_, EncodeU64Pair(client, first), collect, EncodeU64(client));
  for (const std::string& key : keys) txn_.Delete(table_, key);
}

absl::Status Receipts::Expire(int64_t now_ns, uint64_t& cursor) {
  constexpr int kClientsPerCall = 64;
  for (int i = 0; i < kClientsPerCall; ++i) {
    uint64_t client = 0;
    txn_.Scan(table_, ClientKey(cursor), [&](std::string_view key, std::string_view) {
      client = Decoder(key).U64();
      return false;
    });
    cursor = client == 0 ? 0 : client + 1;
    if (client == 0) break;
    v1::ClientRecord record;
    KFS_RETURN_IF_ERROR(GetRecord(txn_, table_, ClientKey(client), record).status());
    if (Duration(now_ns - record.seen_ns()) > kReceiptLifetime) DropBelow(client, 0, UINT64_MAX);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::kv
