// Between wire messages and the plain types of common/.
#ifndef KESTRELFS_COMMON_RPC_MESSAGES_H_
#define KESTRELFS_COMMON_RPC_MESSAGES_H_

#include <memory>
#include <string_view>

#include "absl/status/status.h"
#include "common/rules/access.h"
#include "common/base/blob_format.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::rpc {

inline constexpr uint32_t kProtocol = 1;
inline constexpr std::string_view kMNodeMethod = "/kestrelfs.v1.MNode/Call";
inline constexpr std::string_view kCoordinatorMethod = "/kestrelfs.v1.Coordinator/Call";

// A server that refuses a token names its volume in this trailer, in decimal.
inline constexpr std::string_view kVolumeTrailer = "kestrelfs-volume";

// Keeps the whole reply that carried it alive.
using ResultPtr = std::shared_ptr<const v1::Result>;

absl::Status StatusOf(const v1::Result& result);
v1::Result Failure(const absl::Status& status, v1::Result::Advice advice = v1::Result::FINAL);
ResultPtr SharedFailure(const absl::Status& status, v1::Result::Advice advice = v1::Result::FINAL);

// Whether the caller of GetMap lacks this map.
inline bool Wants(const v1::GetMapOp& op, const v1::ClusterMap& map) {
  return op.known_volume() != map.volume() || op.known_version() < map.version();
}

// Whether the same operation may succeed later.
inline bool IsTransient(const v1::Result& result) {
  return result.advice() == v1::Result::RETRY || result.advice() == v1::Result::UNSURE;
}

// Whether it needs an id to be safe to send twice.
bool IsMutation(const v1::Op& op);

// Whether a follower may answer it.
inline bool IsPlainRead(const v1::Op& op) {
  return (op.has_stat() || op.has_list() || (op.has_open() && !op.open().write())) &&
         !IsMutation(op);
}

// `found` has the id 0 if there is nothing. A stub has no version, and passes by its id.
inline absl::Status CheckExpectation(const v1::Expectation& expected, const v1::Inode& found) {
  const bool met =
      found.id() == expected.inode_id() && (found.stub() || found.version() == expected.version());
  return met ? absl::OkStatus() : Error(EAGAIN, "it is not as it was expected to be");
}

// When a server that received `op` at `received` stops trying.
Instant DeadlineOf(const v1::Op& op, Instant received);

// Appends `message` as field 1 of an enclosing message, with `tail` merged into it. Concatenated
// fields are a valid message, which lets many threads encode the parts of one.
void AppendAsFirstField(const google::protobuf::MessageLite& message, std::string_view tail,
                        std::string& out);
void AppendVarintField(int field, uint64_t value, std::string& out);

// Parses into an arena that lives as long as the message. Null if the bytes are malformed.
template <typename Message>
std::shared_ptr<Message> ParseShared(std::string_view bytes) {
  constexpr size_t kLargestBlock = 64 * kKiB;
  google::protobuf::ArenaOptions options;
  options.start_block_size = std::min(kLargestBlock, 512 + 4 * bytes.size());
  options.max_block_size = kLargestBlock;
  const auto arena = std::make_shared<google::protobuf::Arena>(options);
  Message* message = google::protobuf::Arena::CreateMessage<Message>(arena.get());
  if (!message->ParseFromArray(bytes.data(), static_cast<int>(bytes.size()))) return nullptr;
  return {arena, message};
}

inline KeyView ViewOf(const v1::Key& key) { return {key.parent(), key.name()}; }

inline void SetKey(KeyView key, v1::Key& out) {
  out.set_parent(key.parent);
  out.set_name(key.name.data(), key.name.size());
}

inline Node NodeOf(const v1::Inode& inode) {
  Node node{inode.id(), inode.mode(), inode.uid(), inode.gid(), nullptr, inode.quota()};
  if (!inode.acl().empty() || !inode.default_acl().empty())
    node.acls = std::make_shared<Acls>(Acls{inode.acl(), inode.default_acl()});
  return node;
}

// Leaves out what a client gets only by asking for it.
inline void Abridge(v1::Inode& inode) {
  if (inode.xattrs().empty() && inode.acl().empty() && inode.default_acl().empty()) return;
  inode.set_has_xattrs(true);
  inode.clear_xattrs();
  inode.clear_acl();
  inode.clear_default_acl();
}

inline Caller CallerOf(const v1::Op& op) {
  const v1::Credentials& who = op.credentials();
  return {who.uid(), who.gid(), {who.groups().data(), static_cast<size_t>(who.groups_size())}};
}

inline BlobId IdOf(const v1::Blob& blob) { return {blob.id_high(), blob.id_low()}; }

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_MESSAGES_H_
