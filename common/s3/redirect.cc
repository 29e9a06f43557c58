#include "common/s3/redirect.h"

#include <algorithm>
#include <pugixml.hpp>

#include "absl/strings/ascii.h"

namespace kestrelfs::s3 {

namespace {

constexpr size_t kMaxRegionBytes = 63;  // A label of a host's name.
constexpr size_t kMaxPlaceBytes = 256;

std::string IfRegion(std::string_view text) {
  const bool plain = std::ranges::all_of(
      text, [](char c) { return absl::ascii_isalnum(c) || c == '-' || c == '_'; });
  return std::string(plain && text.size() <= kMaxRegionBytes ? text : "");
}

// The scheme and the host of a URL, or a bare host.
std::string_view OriginOf(std::string_view url) {
  const size_t scheme = url.find("://");
  return url.substr(0, url.find_first_of("/?", scheme == url.npos ? 0 : scheme + 3));
}

// Of BUCKET.s3.REGION.amazonaws.com, or the older BUCKET.s3-REGION.amazonaws.com.
std::string RegionInHost(std::string_view host) {
  const size_t end = host.rfind(".amazonaws.com");
  if (end == host.npos) return "";
  std::string_view label = host.substr(0, end);
  label.remove_prefix(label.find_last_of("./") + 1);
  if (label.starts_with("s3-")) label.remove_prefix(3);
  return std::ranges::count(label, '-') >= 2 ? IfRegion(label) : "";
}

// Of "The REGION location constraint is incompatible ...", which may also say "unspecified".
std::string RegionInMessage(std::string_view message) {
  const size_t end = message.find(" location constraint");
  if (!message.starts_with("The ") || end == message.npos || end < 4) return "";
  const std::string_view word = message.substr(4, end - 4);
  return word.find('-') == word.npos ? "" : IfRegion(word);
}

}  // namespace

std::string Redirect::RegionInHeaders(const HttpReply& reply) {
  return IfRegion(reply.Header("x-amz-bucket-region"));
}

Redirect Redirect::Of(const HttpReply& reply) {
  const bool moved =
      reply.status == 301 || reply.status == 302 || reply.status == 307 || reply.status == 308;
  if (!moved && reply.status != 400) return {};
  pugi::xml_document document;
  document.load_buffer(reply.body.data(), reply.body.size());
  const pugi::xml_node error = document.child("Error");
  const std::string_view code = error.child_value("Code");
  const std::string location = reply.Header("location");
  const std::string_view origin =
      OriginOf(location.empty() ? error.child_value("Endpoint") : location.c_str());

  Redirect redirect;
  for (const std::string& region :
       {IfRegion(error.child_value("Region")), RegionInHeaders(reply), RegionInHost(origin),
        RegionInMessage(error.child_value("Message"))}) {
    if (redirect.region.empty()) redirect.region = region;
  }
  redirect.elsewhere = moved || code == "IllegalLocationConstraintException" ||
                       (code == "AuthorizationHeaderMalformed" && !redirect.region.empty());
  redirect.place = origin.empty() ? redirect.region : std::string(origin.substr(0, kMaxPlaceBytes));
  return redirect;
}

}  // namespace kestrelfs::s3
