#ifndef KESTRELFS_COMMON_SECURITY_AUTHORITY_H_
#define KESTRELFS_COMMON_SECURITY_AUTHORITY_H_

#include <atomic>
#include <memory>
#include <optional>
#include <string>

#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "common/base/blob_format.h"
#include "common/base/mutex.h"
#include "common/security/channel_credentials.h"
#include "proto/access.pb.h"

namespace kestrelfs::security {

// A server cannot judge a caller just now.
inline constexpr int kCannotJudge = EHOSTDOWN;

// Decides whom a process's servers let in, and signs what they allow. The process has one, which
// outlives its servers. Until it has the cluster's key it lets nobody in. Thread-safe.
class Authority {
 public:
  // What a user may do with an inode without a further look at its permissions.
  enum class Right : uint8_t { kReach = 1, kRead = 2, kWrite = 3 };

  // Call these before any server starts.
  absl::Status UseTls(TlsFiles files);
  const std::optional<TlsFiles>& tls_files() const { return tls_files_; }
  const TlsContext::Ptr& tls() const { return tls_; }

  // Only the first call counts.
  absl::Status Install(v1::ClusterKey key);
  bool installed() const { return installed_; }
  // Why it has no key yet.
  void SetExcuse(std::string excuse);

  // For a new connection. EACCES, or kCannotJudge.
  absl::StatusOr<v1::Claims> Admit(std::string_view token) const;
  // Whether an admitted token still holds. kCannotJudge until Adopt has been called.
  absl::Status Check(const v1::Claims& claims) const;

  // Takes them if they are the first, or newer.
  void Adopt(const v1::Revocations& revocations);
  // 0 before Adopt, and then one more than their version.
  uint64_t revocations_seen() const { return revocations_seen_; }

  // The rest needs the key.
  const v1::ClusterKey& key() const { return key_; }
  const ChannelCredentialsPtr& credentials() const { return credentials_; }

  // Unforgeable numbers, each of which is good for one user.
  uint64_t Grant(uint32_t uid, uint64_t inode_id, Right right) const {
    return Sign(static_cast<uint8_t>(right), uid, inode_id, 0);
  }
  uint64_t Ticket(uint32_t uid, const BlobId& blob, std::string_view link = {}) const {
    return link.empty() ? Sign(4, uid, blob.high, blob.low)
                        : Sign(6, uid, Sign(7, uid, blob.high, blob.low), KeyedHash(link));
  }
  // Keeps one user's client ids apart from all others.
  uint64_t ClientMask(uint32_t uid) const { return Sign(5, uid, 0, 0); }

 private:
  uint64_t Sign(uint8_t purpose, uint32_t uid, uint64_t first, uint64_t second) const;
  // Under a key of its own, so that no text has the hash of a message of Sign.
  uint64_t KeyedHash(std::string_view text) const;

  std::optional<TlsFiles> tls_files_;
  TlsContext::Ptr tls_;

  // Install sets the other three before installed_, and they never change afterwards.
  std::atomic<bool> installed_ = false;
  v1::ClusterKey key_;
  std::string grant_key_;
  ChannelCredentialsPtr credentials_;

  mutable Mutex mutex_;
  std::string excuse_ ABSL_GUARDED_BY(mutex_) = "it is starting";
  std::atomic<uint64_t> revocations_seen_ = 0;  // Set under mutex_, and read without it.
  absl::flat_hash_set<uint64_t> revoked_ ABSL_GUARDED_BY(mutex_);
  absl::flat_hash_map<uint32_t, int64_t> revoked_before_ns_ ABSL_GUARDED_BY(mutex_);  // By uid.
};

}  // namespace kestrelfs::security

#endif  // KESTRELFS_COMMON_SECURITY_AUTHORITY_H_
