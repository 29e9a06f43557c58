#ifndef KESTRELFS_FRONTENDS_GATEWAY_KEY_WALK_H_
#define KESTRELFS_FRONTENDS_GATEWAY_KEY_WALK_H_

#include <functional>

#include "frontends/gateway/call.h"

namespace kestrelfs::gateway {

struct KeyQuery {
  std::string prefix;
  std::string delimiter;
  std::string after;
  size_t page_size = kMaxListedKeys;  // A hint.
};

// Shows `visit` a bucket's keys and common prefixes in S3's order, until it returns false. A common
// prefix has no info.
//
// That is not the order of names: the directory "a" sorts as "a/", and so after the file "a-b".
absl::Status WalkKeys(const Client& client, const std::string& bucket, const KeyQuery& query,
                      const std::function<bool(const std::string& key, const FileInfo*)>& visit);

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_KEY_WALK_H_
