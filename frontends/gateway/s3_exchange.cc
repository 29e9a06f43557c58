#include "frontends/gateway/s3_exchange.h"

#include <atomic>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "common/base/log.h"
#include "common/base/random.h"

namespace kestrelfs::gateway {

namespace {

std::string NextRequestId() {
  static std::atomic<uint64_t> next = RandomId();
  return Cat(absl::Hex(next++, absl::kZeroPad16));
}

bool IsPartOfSignature(std::string_view name) {
  constexpr std::array kNames = {"x-amz-algorithm",    "x-amz-credential",     "x-amz-date",
                                 "x-amz-expires",      "x-amz-security-token", "x-amz-signature",
                                 "x-amz-signedheaders"};
  return std::ranges::count(kNames, name) > 0;
}

// Whether the parameter only says that the presigner had no body. The JavaScript SDK then adds, by
// default, the CRC32 of no bytes.
bool IsPlaceholder(const Target& target, std::string_view name, std::string_view value) {
  return (name == "x-amz-content-sha256" && value == s3::kUnsignedPayload) ||
         (name == "x-amz-checksum-crc32" && value == "AAAAAA==" &&
          target.Query("x-amz-sdk-checksum-algorithm").has_value());
}

// Headers are stored as lines, and a query can hold any byte.
bool CanBeHeader(std::string_view name, std::string_view value) {
  return std::ranges::all_of(name, [](char c) { return absl::ascii_isgraph(c) && c != ':'; }) &&
         std::ranges::none_of(value, [](char c) { return c != '\t' && absl::ascii_iscntrl(c); });
}

}  // namespace

bool IsAmzParameter(std::string_view name) {
  return absl::StartsWithIgnoreCase(ToAbsl(name), "x-amz-");
}

S3Exchange::S3Exchange(http::Exchange& inner) : inner_(inner), id_(NextRequestId()) {}

absl::Status S3Exchange::AdoptQueryHeaders(const Target& target) {
  for (const auto& [parameter, value] : target.query) {
    if (!IsAmzParameter(parameter)) continue;
    const std::string name = absl::AsciiStrToLower(parameter);
    if (IsPartOfSignature(name) || IsPlaceholder(target, name, value)) continue;
    if (!CanBeHeader(name, value))
      return InvalidArgument(
          Cat("the parameter ", Quote(name), " has a character that no header may have"));
    if (const std::optional<std::string_view> sent = inner_.request().Header(name)) {
      if (*sent == value) continue;
      return InvalidArgument(Cat(name, " has one value as a header, and another in the query"));
    }
    if (!amended_) amended_ = inner_.request();
    amended_->headers.emplace_back(name, value);
  }
  return absl::OkStatus();
}

void S3Exchange::Start(int status, const http::Headers& headers, std::optional<uint64_t> length) {
  http::Headers all = headers;
  all.emplace_back("Date", HttpDate(WallNanos()));
  all.emplace_back("x-amz-request-id", id_);
  inner_.Start(status, all, length);
}

void S3Exchange::Refuse(const absl::Status& cause) {
  const Refusal refusal = RefusalOf(cause);
  if (refusal.http_status == 500)
    Log(Cat("the gateway fails the ", Printable(request().method), " with the id ", id_, ": ",
            cause.message()));
  // An object that is cut short ends its connection, which tells the client.
  if (started() && request().method == "GET") return;
  s3::XmlWriter document("Error", /*in_namespace=*/false);
  document.Add("Code", refusal.code).Add("Message", refusal.message);
  http::Headers headers;
  for (const auto& [name, value] : refusal.details) {
    document.Add(name.c_str(), value);
    if (name == "ActualObjectSize") headers.emplace_back("Content-Range", Cat("bytes */", value));
  }
  const std::string& target = request().target;
  document.Add("Resource", target.substr(0, target.find('?'))).Add("RequestId", id_);
  SendXml(*this, refusal.http_status, std::move(headers), document.Finish());
}

}  // namespace kestrelfs::gateway
