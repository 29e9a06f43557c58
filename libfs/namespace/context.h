#ifndef KESTRELFS_LIBFS_NAMESPACE_CONTEXT_H_
#define KESTRELFS_LIBFS_NAMESPACE_CONTEXT_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "kestrelfs/types.h"
#include "libfs/file/session.h"

namespace kestrelfs::libfs {

uint32_t ProcessUmask();

// What a Client and its files share: the cluster, and whom they act as. They share in owning it,
// and it keeps their sessions alive. Immutable, so any thread may use it.
class Context {
 public:
  Context(std::string address, std::shared_ptr<SessionSource> sessions, ClientOptions options,
          std::optional<NodeRef> base = std::nullopt)
      : address_(std::move(address)),
        sessions_(std::move(sessions)),
        options_(std::move(options)),
        base_(std::move(base)) {}

  // See Client's calls of the same names.
  std::shared_ptr<const Context> As(Credentials credentials) const;
  std::shared_ptr<const Context> At(NodeRef base, Credentials credentials, uint32_t umask) const;
  std::shared_ptr<const Context> Via(std::span<const NodeRef> directories) const;

  const std::optional<v1::Route>& route() const { return route_; }
  const std::optional<NodeRef>& base() const { return base_; }
  const std::string& address() const { return address_; }
  // This process's session, which a forked child makes at its first call. It lasts at least as
  // long as the context.
  absl::StatusOr<Session*> session() const { return sessions_->Get(); }

  const std::optional<Credentials>& fixed_user() const { return sessions_->fixed_user(); }
  void GetCredentials(v1::Credentials& credentials) const;
  uint32_t Umask() const;

 private:
  const std::string address_;
  const std::shared_ptr<SessionSource> sessions_;
  const ClientOptions options_;
  const std::optional<NodeRef> base_;
  std::optional<v1::Route> route_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_NAMESPACE_CONTEXT_H_
