#ifndef KESTRELFS_FRONTENDS_GATEWAY_KEY_RING_H_
#define KESTRELFS_FRONTENDS_GATEWAY_KEY_RING_H_

#include <map>
#include <memory>
#include <optional>
#include <string>

#include "kestrelfs/client.h"

namespace kestrelfs::gateway {

struct AccessKey {
  std::string id;
  std::string secret;
  std::optional<Credentials> user;  // By default, the gateway's own.
};

// Lines of ACCESS_KEY SECRET_KEY [UID GID [GROUP,...]]. No error shows a secret.
absl::StatusOr<std::vector<AccessKey>> ParseAccessKeys(std::string_view text);

// Who may use the gateway. It is immutable, and the Gateway shares it with the requests in
// progress.
class KeyRing {
 public:
  // What one access key stands for.
  struct Account {
    std::string secret;
    // Its paths start at the root, and follow no symlink.
    std::unique_ptr<Client> client;
  };

  static absl::StatusOr<std::shared_ptr<const KeyRing>> Make(const Client& client,
                                                             const std::vector<AccessKey>& keys);

  // Null for an unknown access key.
  const Account* Find(const std::string& id) const {
    const auto found = accounts_.find(id);
    return found == accounts_.end() ? nullptr : &found->second;
  }
  // For the gateway's own directory.
  const Client& own_client() const { return *own_client_; }

 private:
  std::map<std::string, Account> accounts_;
  std::unique_ptr<Client> own_client_;
};

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_KEY_RING_H_
