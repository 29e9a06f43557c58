#ifndef KESTRELFS_COMMON_S3_AUTHORITIES_H_
#define KESTRELFS_COMMON_S3_AUTHORITIES_H_

#include <string>

namespace kestrelfs::s3 {

// The certificate authorities to trust, found when the program runs: a place that is built into
// libcurl is that of the machine which built it. Either may be empty.
struct Authorities {
  // `file`, unless it is empty, takes the place of $SSL_CERT_FILE.
  static Authorities Find(std::string file = "");

  // For messages.
  std::string Describe() const;

  std::string file;
  std::string folders;  // Of files that are named by their hashes, with colons between them.
};

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_AUTHORITIES_H_
