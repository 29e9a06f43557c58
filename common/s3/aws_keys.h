#ifndef KESTRELFS_COMMON_S3_AWS_KEYS_H_
#define KESTRELFS_COMMON_S3_AWS_KEYS_H_

#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/threads/fork.h"

namespace kestrelfs::s3 {

// Without an access key, requests go unsigned.
struct AwsKeys {
  std::string access_key;
  std::string secret_key;
  std::string session_token;
  std::optional<int64_t> expires_ns;
};

// Asks for keys, and may wait. Its errors name it, and hold no secret.
using KeySource = std::function<absl::StatusOr<AwsKeys>()>;

// The keys in the JSON of a credential_process or a metadata service, or in the XML of STS.
absl::StatusOr<AwsKeys> KeysFromJson(std::string_view text);
absl::StatusOr<AwsKeys> KeysFromSts(std::string_view text);

// A time as AWS writes it, such as 2026-01-31T12:00:00.000Z, in nanoseconds.
std::optional<int64_t> ParseIsoTime(std::string_view text);

// Keeps a source's keys, and asks it again five minutes before they expire, or after half their
// life if that is later. While it fails, the old keys serve for as long as they last. All sessions
// of one AwsSettings share it. Thread-safe.
class RenewedKeys {
 public:
  explicit RenewedKeys(KeySource source, std::optional<Duration> max_age = std::nullopt)
      : source_(std::move(source)), max_age_(max_age) {}

  absl::StatusOr<AwsKeys> Get();
  // The store has called these expired.
  void Distrust(const AwsKeys& keys);

 private:
  const KeySource source_;
  const std::optional<Duration> max_age_;
  ForkSafeMutex mutex_;
  uint32_t generation_ ABSL_GUARDED_BY(mutex_) = ForkGeneration();
  absl::StatusOr<AwsKeys> keys_ ABSL_GUARDED_BY(mutex_);
  int64_t renew_ns_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_AWS_KEYS_H_
