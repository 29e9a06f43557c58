#ifndef KESTRELFS_COMMON_REPLICATION_ETCD_H_
#define KESTRELFS_COMMON_REPLICATION_ETCD_H_

#include <cerrno>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/security/certificates.h"
#include "google/protobuf/message_lite.h"

namespace kestrelfs::replication {

// etcd will not serve this client until somebody changes the settings of one of them.
inline constexpr int kEtcdRefuses = EKEYREJECTED;

// Linearizable reads and compare-and-swap on etcd. A call that gets no answer fails with
// EHOSTUNREACH within about a second, and the next one tries another endpoint. One that waiting
// cannot help fails with kEtcdRefuses. Thread-safe.
class Etcd {
 public:
  struct Value {
    std::string bytes;
    int64_t revision = 0;
  };

  struct Options {
    // A comma list of http://HOST:PORT or https://HOST:PORT. Or "@" and a file that has one, which
    // is read again after each failure.
    std::string urls;
    // For https: whom to trust, and the certificate to show.
    std::optional<security::TlsFiles> tls;
    bool insecure = false;  // Allows http beyond loopback.
  };

  // It connects when it is first used. If etcd asks for a user, it gives $KESTRELFS_ETCD_USER, with
  // $KESTRELFS_ETCD_PASSWORD or what is in $KESTRELFS_ETCD_PASSWORD_FILE.
  static absl::StatusOr<std::unique_ptr<Etcd>> Open(const Options& options);

  virtual ~Etcd() = default;

  // The key, or with `as_prefix` all that start with it.
  virtual absl::StatusOr<std::map<std::string, Value>> Get(const std::string& key,
                                                           bool as_prefix) = 0;

  // Gives the new revision, or nothing if the key's is not the one in `value`; that of a missing
  // key is 0. After an error the put may still happen, until the key next changes.
  virtual absl::StatusOr<std::optional<int64_t>> Swap(const std::string& key,
                                                      const Value& value) = 0;

  // Any other unary call of its API, such as "Cluster/MemberList".
  virtual absl::Status Call(std::string_view method, const google::protobuf::MessageLite& request,
                            google::protobuf::MessageLite& response) = 0;
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_ETCD_H_
