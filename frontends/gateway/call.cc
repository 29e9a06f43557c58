#include "frontends/gateway/call.h"

#include <ctime>
#include <thread>

#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"

namespace kestrelfs::gateway {

namespace {

constexpr std::chrono::seconds kKeepAlivePause{5};
constexpr const char* kXmlType = "application/xml";

std::string FormatTime(int64_t nanoseconds, const char* format) {
  const time_t seconds = ToTimespec(Duration(nanoseconds)).tv_sec;
  tm parts;
  std::string text(40, '\0');
  text.resize(strftime(text.data(), text.size(), format, gmtime_r(&seconds, &parts)));
  return text;
}

}  // namespace

void SendXml(http::Exchange& exchange, int status, http::Headers headers, std::string_view text) {
  if (exchange.started())
    return exchange.Write(text.substr(s3::XmlWriter::kDeclaration.size())).IgnoreError();
  headers.emplace_back("Content-Type", kXmlType);
  exchange.Respond(status, headers, text);
}

absl::StatusOr<Target> Target::Parse(std::string_view text, bool plus_is_space) {
  if (!text.starts_with('/')) return S3Error(400, "InvalidURI", "the path must start with a slash");
  const size_t mark = std::min(text.find('?'), text.size());
  Target target{std::string(text.substr(0, mark))};
  const std::string path = s3::UriDecode(text.substr(1, mark - 1), plus_is_space);
  std::tie(target.bucket, target.key) =
      std::pair<std::string, std::string>(absl::StrSplit(path, absl::MaxSplits('/', 1)));
  for (const absl::string_view field : absl::StrSplit(
           ToAbsl(text.substr(std::min(mark + 1, text.size()))), '&', absl::SkipEmpty())) {
    const std::pair<std::string, std::string> parts =
        absl::StrSplit(field, absl::MaxSplits('=', 1));
    target.query.emplace_back(s3::UriDecode(parts.first, /*plus_is_space=*/true),
                              s3::UriDecode(parts.second, /*plus_is_space=*/true));
  }
  return target;
}

std::optional<std::string_view> Target::Query(std::string_view name) const {
  const auto found = std::ranges::find(query, name, &s3::Fields::value_type::first);
  return found == query.end() ? std::nullopt : std::optional<std::string_view>(found->second);
}

absl::StatusOr<uint64_t> Target::Number(std::string_view name, uint64_t otherwise) const {
  const std::optional<std::string_view> text = Query(name);
  if (text && !absl::SimpleAtoi(ToAbsl(*text), &otherwise))
    return InvalidArgument(Cat(name, " must be a number, and not negative"));
  return otherwise;
}

absl::Status Call::Respond(int status, const http::Headers& headers) {
  exchange.Respond(status, headers);
  return absl::OkStatus();
}

absl::Status Call::Respond(s3::XmlWriter& document, http::Headers headers) {
  SendXml(exchange, 200, std::move(headers), document.Finish());
  return absl::OkStatus();
}

absl::Status Call::KeepAlive() {
  if (Now() - last_sent < kKeepAlivePause) return absl::OkStatus();
  last_sent = Now();
  if (exchange.started()) return exchange.Write(" ");
  exchange.Start(200, {{"Content-Type", kXmlType}}, std::nullopt);
  return exchange.Write(s3::XmlWriter::kDeclaration);
}

absl::StatusOr<std::unique_ptr<StreamSlot>> StreamSlot::Take(StreamSlots& slots) {
  const Instant limit = Now() + kGreetingPatience;
  for (Backoff backoff; !slots.try_acquire(); std::this_thread::sleep_for(backoff.Next())) {
    if (Now() > limit) return S3Error(503, "SlowDown", "too many large objects are being moved");
  }
  return std::unique_ptr<StreamSlot>(new StreamSlot(slots));
}

std::string HttpDate(int64_t nanoseconds) {
  return FormatTime(nanoseconds, "%a, %d %b %Y %H:%M:%S GMT");
}
std::string IsoDate(int64_t nanoseconds) {
  return FormatTime(nanoseconds, "%Y-%m-%dT%H:%M:%S.000Z");
}

std::optional<int64_t> ParseDate(std::string_view text, const char* format) {
  tm parts{};
  return strptime(std::string(text).c_str(), format, &parts) == nullptr
             ? std::nullopt
             : std::optional<int64_t>(timegm(&parts));
}

}  // namespace kestrelfs::gateway
