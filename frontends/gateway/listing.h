// What the listings of objects, versions and uploads share.
#ifndef KESTRELFS_FRONTENDS_GATEWAY_LISTING_H_
#define KESTRELFS_FRONTENDS_GATEWAY_LISTING_H_

#include "frontends/gateway/call.h"

namespace kestrelfs::gateway {

// How a listing shows keys, as its encoding-type asks.
struct KeyEncoding {
  static absl::StatusOr<KeyEncoding> Of(const Target& target) {
    const bool url = target.Text("encoding-type") == "url";
    if (!url && target.Query("encoding-type")) return InvalidArgument("encoding-type must be url");
    return KeyEncoding{url};
  }

  // A space is %20 and a plus %2B, which every decoder reads alike.
  std::string Show(const std::string& key) const {
    return url ? s3::UriEncode(key, /*keep_slashes=*/true) : key;
  }

  // Repeats the request's prefix, delimiter and encoding.
  void Echo(const Target& target, s3::XmlWriter& document) const {
    document.Add("Prefix", Show(target.Text("prefix")));
    if (const std::string delimiter = target.Text("delimiter"); !delimiter.empty())
      document.Add("Delimiter", Show(delimiter));
    if (url) document.Add("EncodingType", "url");
  }

  bool url = false;
};

// The common prefix that the key falls under, or an empty string.
inline std::string CommonPrefixOf(const std::string& key, const std::string& prefix,
                                  const std::string& delimiter) {
  const size_t at = delimiter.empty() ? std::string::npos : key.find(delimiter, prefix.size());
  return at == std::string::npos ? "" : key.substr(0, at + delimiter.size());
}

inline void AddUser(s3::XmlWriter& document, const char* role, uint32_t uid) {
  document.Open(role).Add("ID", uid).Add("DisplayName", uid).Close();
}

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_LISTING_H_
