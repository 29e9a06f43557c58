#ifndef KESTRELFS_COMMON_REPLICATION_TLS_PROBE_H_
#define KESTRELFS_COMMON_REPLICATION_TLS_PROBE_H_

#include <optional>
#include <string>

#include "common/base/address.h"
#include "common/security/certificates.h"

namespace kestrelfs::replication {

// gRPC reports a disagreement over TLS as it does a server that has just stopped. This greets the
// HTTP/2 server at `address` to tell them apart. `tls` is what the failed connection has used, if
// anything. It gives the disagreement and its cure, or nothing if it finds none within a second.
std::optional<std::string> FindTlsMismatch(const Address& address,
                                           const std::optional<security::TlsFiles>& tls);

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_TLS_PROBE_H_
