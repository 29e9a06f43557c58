#include "common/rpc/messages.h"

#include <google/protobuf/io/coded_stream.h>

#include <array>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::rpc {

namespace {

void AppendVarint(uint64_t value, std::string& out) {
  std::array<uint8_t, 10> bytes;
  uint8_t* end = google::protobuf::io::CodedOutputStream::WriteVarint64ToArray(value, bytes.data());
  out.append(reinterpret_cast<char*>(bytes.data()), end - bytes.data());
}

}  // namespace

absl::Status StatusOf(const v1::Result& result) {
  return result.error() == 0 ? absl::OkStatus() : Error(result.error(), result.detail());
}

v1::Result Failure(const absl::Status& status, v1::Result::Advice advice) {
  v1::Result result;
  result.set_error(ErrorNumber(status));
  if (status.message() != ErrnoText(result.error()))
    result.set_detail(std::string(status.message()));
  result.set_advice(advice);
  return result;
}

ResultPtr SharedFailure(const absl::Status& status, v1::Result::Advice advice) {
  return std::make_shared<v1::Result>(Failure(status, advice));
}

Instant DeadlineOf(const v1::Op& op, Instant received) {
  if (op.timeout_ms() == 0) return received + kDefaultTimeout;
  return received + std::min<Duration>(std::chrono::milliseconds(op.timeout_ms()), kMaxTimeout);
}

void AppendAsFirstField(const google::protobuf::MessageLite& message, std::string_view tail,
                        std::string& out) {
  constexpr char kLengthDelimitedField1 = 1 << 3 | 2;
  const size_t size = message.ByteSizeLong();
  out += kLengthDelimitedField1;
  AppendVarint(size + tail.size(), out);
  const size_t start = out.size();
  out.resize(start + size);
  message.SerializeWithCachedSizesToArray(reinterpret_cast<uint8_t*>(out.data() + start));
  out += tail;
}

void AppendVarintField(int field, uint64_t value, std::string& out) {
  AppendVarint(field << 3, out);
  AppendVarint(value, out);
}

}  // namespace kestrelfs::rpc
