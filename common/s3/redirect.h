#ifndef KESTRELFS_COMMON_S3_REDIRECT_H_
#define KESTRELFS_COMMON_S3_REDIRECT_H_

#include <string>

#include "common/s3/http_client.h"

namespace kestrelfs::s3 {

// What a reply of S3 says about where the bucket is. Only a region is ever followed, and never an
// address, so that no reply can send the keys to a host of its choice.
struct Redirect {
  static Redirect Of(const HttpReply& reply);
  static std::string RegionInHeaders(const HttpReply& reply);

  bool elsewhere = false;  // The request has gone to the wrong place.
  std::string region;      // Empty if it names none. It is safe in a host's name.
  std::string place;       // For messages: the address or the region that it names.
};

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_REDIRECT_H_
