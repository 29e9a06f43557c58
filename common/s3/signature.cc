#include "common/s3/signature.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_join.h"
#include "common/base/strings.h"
#include "common/security/digest.h"

namespace kestrelfs::s3 {

std::string Hex(std::string_view bytes) { return absl::BytesToHexString(ToAbsl(bytes)); }

std::string UriEncode(std::string_view text, bool keep_slashes) {
  constexpr std::string_view kDigits = "0123456789ABCDEF";
  std::string encoded;
  encoded.reserve(text.size());
  for (const unsigned char c : text) {
    if (absl::ascii_isalnum(c) || c == '-' || c == '.' || c == '_' || c == '~' ||
        (c == '/' && keep_slashes)) {
      encoded += static_cast<char>(c);
    } else {
      encoded += {'%', kDigits[c >> 4], kDigits[c & 15]};
    }
  }
  return encoded;
}

std::string UriDecode(std::string_view text, bool plus_is_space) {
  std::string decoded;
  decoded.reserve(text.size());
  for (size_t at = 0; at < text.size(); ++at) {
    if (text[at] == '%' && at + 2 < text.size() && absl::ascii_isxdigit(text[at + 1]) &&
        absl::ascii_isxdigit(text[at + 2])) {
      decoded += absl::HexStringToBytes(ToAbsl(text.substr(at + 1, 2)));
      at += 2;
    } else {
      decoded += text[at] == '+' && plus_is_space ? ' ' : text[at];
    }
  }
  return decoded;
}

std::string CanonicalQuery(const Fields& query) {
  Fields encoded;
  for (const auto& [name, value] : query) encoded.emplace_back(UriEncode(name), UriEncode(value));
  std::ranges::sort(encoded);
  return absl::StrJoin(encoded, "&", absl::PairFormatter("="));
}

std::string CanonicalRequest::SignedHeaders() const {
  return absl::StrJoin(headers, ";",
                       [](std::string* out, const auto& header) { *out += header.first; });
}

std::string CanonicalRequest::Text() const {
  std::string text = Cat(method, "\n", path, "\n", query, "\n");
  for (const auto& [name, value] : headers) {
    absl::StrAppend(&text, name, ":");
    for (const char c : absl::StripAsciiWhitespace(value)) {
      const bool blank = absl::ascii_isblank(c);
      if (!blank || text.back() != ' ') text += blank ? ' ' : c;
    }
    text += '\n';
  }
  return Cat(text, "\n", SignedHeaders(), "\n", payload_hash);
}

Signer::Signer(std::string_view secret, std::string time, std::string_view region,
               std::string_view service)
    : time_(std::move(time)), key_(Cat("AWS4", secret)) {
  for (const std::string_view part : std::initializer_list<std::string_view>{
           std::string_view(time_).substr(0, 8), region, service, "aws4_request"}) {
    key_ = security::HmacSha256(key_, part);
    scope_ += Cat(scope_.empty() ? "" : "/", part);
  }
}

std::string Signer::SignAs(std::string_view suffix, std::string_view text) const {
  return Hex(security::HmacSha256(
      key_, Cat(kSignatureAlgorithm, suffix, "\n", time_, "\n", scope_, "\n", text)));
}

std::string Signer::Sign(const CanonicalRequest& request) const {
  return SignAs("", Hex(security::Sha256(request.Text())));
}

std::string Signer::SignChunk(std::string_view previous, std::string_view digest) const {
  return SignAs("-PAYLOAD", Cat(previous, "\n", Hex(security::Sha256("")), "\n", Hex(digest)));
}

std::string Signer::SignTrailer(std::string_view previous, std::string_view digest) const {
  return SignAs("-TRAILER", Cat(previous, "\n", Hex(digest)));
}

}  // namespace kestrelfs::s3
