#ifndef KESTRELFS_COMMON_S3_S3_SESSION_H_
#define KESTRELFS_COMMON_S3_S3_SESSION_H_

#include <atomic>
#include <string>
#include <string_view>
#include <utility>

#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/s3/aws_settings.h"
#include "common/s3/http_client.h"
#include "common/threads/fork.h"

namespace kestrelfs::s3 {

struct S3Request {
  std::string method;
  std::string key;  // Empty for the bucket itself.
  Fields query;
  Fields headers;  // In lower case.
  std::string_view body;
};

// A URL's three parts, which give it back when joined.
struct Endpoint {
  static Endpoint Parse(const std::string& url);
  static std::string OfAws(std::string_view service, const std::string& region);

  std::string scheme;
  std::string host;
  std::string path;
};

// Adds the headers that sign `request`, whose own are `headers`, unless there is no access key.
void SignRequest(const CanonicalRequest& request, const AwsKeys& keys, std::string_view region,
                 std::string_view service, Fields& headers);

bool IsNetworkFailure(const absl::Status& status);
// Exponential, with jitter, so that throttled callers do not come back together.
absl::Status PauseBeforeTry(int attempt, const absl::StatusOr<HttpReply>& reply);

// Signs requests to one bucket, and repeats those that S3 says may be. A BucketClient owns it.
// Calls block, through the pauses between tries too. Thread-safe.
class S3Session {
 public:
  S3Session(AwsSettings settings, std::string bucket)
      : bucket_(std::move(bucket)), http_(settings.ca_bundle), settings_(std::move(settings)) {}

  // Any reply but a success is an error, with S3's code in it: EEXIST for a failed condition,
  // ERANGE for a range past the end, ESRCH for an unknown upload, and as ObjectStore says.
  absl::StatusOr<HttpReply> Send(S3Request request);

  const std::string& bucket() const { return bucket_; }
  uint64_t requests() const { return requests_; }

 private:
  AwsSettings CurrentSettings();
  absl::StatusOr<HttpReply> SendOnce(const S3Request& request, const AwsSettings& settings,
                                     const AwsKeys& keys, const std::string& payload_hash);
  // Gives the reply's error, and whether another try may succeed.
  absl::Status Judge(const S3Request& request, const HttpReply& reply, bool& again) const;
  // For a reply to a request under `used`. Returns whether later ones go to another region.
  bool FollowRegion(const HttpReply& reply, const AwsSettings& used, const AwsKeys& keys);

  const std::string bucket_;
  HttpClient http_;
  std::atomic<uint64_t> requests_ = 0;
  ForkSafeMutex mutex_;
  AwsSettings settings_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_S3_SESSION_H_
