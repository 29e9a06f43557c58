#include "common/base/address.h"

#include <arpa/inet.h>

#include <charconv>

#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs {

absl::StatusOr<Address> Address::Parse(std::string_view text) {
  const size_t colon = text.rfind(':');
  std::string_view host = text.substr(0, colon);
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed) host = host.substr(1, host.size() - 2);
  if (colon == std::string_view::npos || host.empty() ||
      host.find_first_of(bracketed ? "/[] " : ":/[] ") != std::string_view::npos) {
    return Error(EINVAL, Cat("the address ", Quote(text), " is not HOST:PORT"));
  }
  Address address{.host = std::string(host)};
  const char* const end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data() + colon + 1, end, address.port);
  if (parsed.ec != std::errc() || parsed.ptr != end) {
    return Error(EINVAL, Cat("the port of ", Quote(text), " is not a number from 0 to 65535"));
  }
  return address;
}

bool Address::is_loopback() const {
  in_addr binary;
  return host == "localhost" || host == "::1" ||
         (host.starts_with("127.") && inet_pton(AF_INET, host.c_str(), &binary) == 1);
}

std::string Address::ToString() const {
  return host.find(':') == std::string::npos ? Cat(host, ":", port) : Cat("[", host, "]:", port);
}

}  // namespace kestrelfs
