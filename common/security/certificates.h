#ifndef KESTRELFS_COMMON_SECURITY_CERTIFICATES_H_
#define KESTRELFS_COMMON_SECURITY_CERTIFICATES_H_

#include <span>
#include <string>

#include "absl/status/statusor.h"

namespace kestrelfs::security {

// What a server needs for TLS. The three files of a folder, as PEM.
struct TlsFiles {
  std::string ca;           // ca.crt
  std::string certificate;  // server.crt
  std::string private_key;  // server.key

  // Checks that they belong together, and are valid now.
  static absl::StatusOr<TlsFiles> Load(const std::string& folder);

  // As a token carries it.
  std::string CaAsDer() const;

  // Makes the folder if it is missing.
  absl::Status Save(const std::string& folder) const;
};

// What signs servers' certificates, as PEM.
struct TlsAuthority {
  std::string certificate;
  std::string private_key;

  static absl::StatusOr<TlsAuthority> Make();

  // For the hosts, which are names or addresses, and for loopback.
  absl::StatusOr<TlsFiles> IssueFor(std::span<const std::string> hosts, int days) const;
};

// Writes those files for the hosts, which are names or addresses, and for loopback. It keeps the
// folder's authority and its earlier hosts if there are any, so that tokens stay valid.
absl::Status MakeCertificates(const std::string& folder, std::span<const std::string> hosts,
                              int days);

}  // namespace kestrelfs::security

#endif  // KESTRELFS_COMMON_SECURITY_CERTIFICATES_H_
