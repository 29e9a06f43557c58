#include "common/rpc/server/request_size.h"

#include <google/protobuf/descriptor.h>
#include <google/protobuf/wire_format_lite.h>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::rpc {

namespace {

using google::protobuf::Descriptor;
using google::protobuf::FieldDescriptor;
using google::protobuf::io::CodedInputStream;
using Wire = google::protobuf::internal::WireFormatLite;

// Generous guesses at what the parser allocates, beyond the bytes of strings.
constexpr size_t kFieldCost = 16;
constexpr size_t kPartCost = 128;

struct Tally {
  size_t ops = 0;
  size_t bytes = 0;
};

// Stops at what is malformed, as the parser will.
void Measure(const Descriptor& type, CodedInputStream& fields, Tally& tally) {
  for (uint32_t tag = fields.ReadTag(); tag != 0 && tally.bytes <= kMaxParsedBytes;
       tag = fields.ReadTag()) {
    tally.bytes += kFieldCost;
    const int start = fields.CurrentPosition();
    const FieldDescriptor* field = type.FindFieldByNumber(Wire::GetTagFieldNumber(tag));
    const bool delimited = Wire::GetTagWireType(tag) == Wire::WIRETYPE_LENGTH_DELIMITED;
    if (!delimited || field == nullptr || field->message_type() == nullptr) {
      if (!Wire::SkipField(&fields, tag)) return;
      const bool has_fields = Wire::GetTagWireType(tag) == Wire::WIRETYPE_START_GROUP ||
                              (delimited && field != nullptr && field->is_packable());
      tally.bytes += has_fields  ? (fields.CurrentPosition() - start) * kPartCost / 4
                     : delimited ? kPartCost / 2
                                 : 0;
      continue;
    }
    int length = 0;
    if (!fields.ReadVarintSizeAsInt(&length) || !fields.IncrementRecursionDepth()) return;
    tally.bytes += kPartCost;
    tally.ops += &type == v1::Request::descriptor() ? 1 : 0;
    const CodedInputStream::Limit outer = fields.PushLimit(length);
    Measure(*field->message_type(), fields, tally);
    fields.PopLimit(outer);
    fields.DecrementRecursionDepth();
  }
}

size_t CountOps(CodedInputStream& fields) {
  size_t count = 0;
  for (uint32_t tag = fields.ReadTag();
       tag != 0 && count <= kMaxOpsPerMessage && Wire::SkipField(&fields, tag);
       tag = fields.ReadTag())
    count += Wire::GetTagFieldNumber(tag) == v1::Request::kOpsFieldNumber ? 1 : 0;
  return count;
}

}  // namespace

absl::Status CheckRequestSize(std::string_view request) {
  // Each part takes two bytes at least, so most requests are too short to need either look.
  if (request.size() <= 2 * kMaxOpsPerMessage) return absl::OkStatus();
  CodedInputStream fields(reinterpret_cast<const uint8_t*>(request.data()),
                          static_cast<int>(request.size()));
  Tally tally;
  if (request.size() / 2 * (kFieldCost + kPartCost) > kMaxParsedBytes) {
    Measure(*v1::Request::descriptor(), fields, tally);
  } else {
    tally.ops = CountOps(fields);
  }
  if (tally.ops > kMaxOpsPerMessage)
    return Error(EMSGSIZE, Cat("a request may hold ", kMaxOpsPerMessage, " operations"));
  if (tally.bytes > kMaxParsedBytes)
    return Error(EMSGSIZE, Cat("a request may take ", kMaxParsedBytes / kMiB, " MiB once parsed"));
  return absl::OkStatus();
}

}  // namespace kestrelfs::rpc
