// The envelope of the metadata protocol: results, deadlines and encoding.
#ifndef KESTRELFS_COMMON_RPC_MESSAGES_H_
#define KESTRELFS_COMMON_RPC_MESSAGES_H_

#include <memory>
#include <string_view>

#include "absl/status/status.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::rpc {

inline constexpr uint32_t kProtocol = 1;
inline constexpr std::string_view kMNodeMethod = "/kestrelfs.v1.MNode/Call";
inline constexpr std::string_view kCoordinatorMethod = "/kestrelfs.v1.Coordinator/Call";

// A server that refuses a token names its volume in this trailer, in decimal.
inline constexpr std::string_view kVolumeTrailer = "kestrelfs-volume";
// A server that has all the clients that it takes sends this one.
inline constexpr std::string_view kFullTrailer = "kestrelfs-full";
// With an admin token, this header asks for one of the streams that clients cannot take.
inline constexpr std::string_view kReserveHeader = "kestrelfs-reserve";
// A v1::ClientLabel, in URL-safe base64.
inline constexpr std::string_view kLabelHeader = "kestrelfs-label";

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

// When a server that received `op` at `received` stops trying.
Instant DeadlineOf(const v1::Op& op, Instant received);

// Appends `message` as field 1 of an enclosing message, with `tail` merged into it. Concatenated
// fields are a valid message, which lets many threads encode the parts of one.
void AppendAsFirstField(const google::protobuf::MessageLite& message, std::string_view tail,
                        std::string& out);
void AppendVarintField(int field, uint64_t value, std::string& out);

// The arena owns it, and its parts too.
template <typename Message>
Message* NewMessage(google::protobuf::Arena& arena) {
#if GOOGLE_PROTOBUF_VERSION < 5027000  // There, Create would put the parts on the heap.
  return google::protobuf::Arena::CreateMessage<Message>(&arena);
#else
  return google::protobuf::Arena::Create<Message>(&arena);
#endif
}

// Parses into an arena that lives as long as the message. Null if the bytes are malformed.
template <typename Message>
std::shared_ptr<Message> ParseShared(std::string_view bytes) {
  constexpr size_t kLargestBlock = 64 * kKiB;
  google::protobuf::ArenaOptions options;
  options.start_block_size = std::min(kLargestBlock, 512 + 4 * bytes.size());
  options.max_block_size = kLargestBlock;
  const auto arena = std::make_shared<google::protobuf::Arena>(options);
  Message* message = NewMessage<Message>(*arena);
  if (!message->ParseFromArray(bytes.data(), static_cast<int>(bytes.size()))) return nullptr;
  return {arena, message};
}

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_MESSAGES_H_
