#include "common/s3/s3_session.h"

#include <ctime>
#include <pugixml.hpp>
#include <thread>

#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/s3/digests.h"
#include "common/s3/redirect.h"

namespace kestrelfs::s3 {

namespace {

std::string SignatureTime() {
  const time_t now = time(nullptr);
  tm parts;
  std::string text(17, '\0');
  text.resize(strftime(text.data(), text.size(), "%Y%m%dT%H%M%SZ", gmtime_r(&now, &parts)));
  return text;
}

// A HEAD gets no text, only a bare 400.
bool CallsKeysExpired(const S3Request& request, const HttpReply& reply) {
  return (reply.status == 400 || reply.status == 403) &&
         ((request.method == "HEAD" && reply.status == 400) ||
          reply.body.find("ExpiredToken") != std::string::npos ||
          reply.body.find("TokenRefreshRequired") != std::string::npos);
}

}  // namespace

Endpoint Endpoint::Parse(const std::string& url) {
  const size_t mark = url.find("://");
  const size_t start = mark == std::string::npos ? 0 : mark + 3;
  const size_t end = std::min(url.find('/', start), url.size());
  return {url.substr(0, start), url.substr(start, end - start), url.substr(end)};
}

std::string Endpoint::OfAws(std::string_view service, const std::string& region) {
  return Cat("https://", service, ".", region, ".amazonaws.com",
             region.starts_with("cn-") ? ".cn" : "");
}

void SignRequest(const CanonicalRequest& request, const AwsKeys& keys, std::string_view region,
                 std::string_view service, Fields& headers) {
  if (keys.access_key.empty()) return;
  const std::string time = SignatureTime();
  headers.emplace_back("x-amz-date", time);
  if (!keys.session_token.empty()) headers.emplace_back("x-amz-security-token", keys.session_token);
  std::ranges::sort(headers);
  const Signer signer(keys.secret_key, time, region, service);
  headers.emplace_back(
      "authorization",
      Cat(kSignatureAlgorithm, " Credential=", keys.access_key, "/", signer.scope(),
          ", SignedHeaders=", request.SignedHeaders(), ", Signature=", signer.Sign(request)));
}

bool IsNetworkFailure(const absl::Status& status) {
  const int error = ErrorNumber(status);
  return error == ETIMEDOUT || error == ECONNREFUSED || error == ECONNRESET ||
         error == EHOSTUNREACH;
}

absl::Status PauseBeforeTry(int attempt, const absl::StatusOr<HttpReply>& reply) {
  const Duration most = std::min<Duration>(
      std::chrono::milliseconds(25) * (1 << std::min(attempt, 10)), std::chrono::seconds(10));
  Duration pause = most / 2 + Duration(RandomId() % (most.count() / 2));
  if (int seconds = 0; reply.ok() && absl::SimpleAtoi(reply->Header("retry-after"), &seconds))
    pause = std::max<Duration>(pause, std::chrono::seconds(std::min(seconds, 20)));
  for (const Instant end = Now() + pause; Now() < end;
       std::this_thread::sleep_until(std::min<Instant>(end, Now() + kInterruptPeriod))) {
    if (InterruptScope::Poll()) return Error(EINTR);
  }
  return absl::OkStatus();
}

AwsSettings S3Session::CurrentSettings() {
  const MutexLock lock(mutex_);
  return settings_;
}

absl::StatusOr<HttpReply> S3Session::SendOnce(const S3Request& request, const AwsSettings& settings,
                                              const AwsKeys& keys,
                                              const std::string& payload_hash) {
  const Endpoint endpoint = Endpoint::Parse(
      settings.endpoint.empty() ? Endpoint::OfAws("s3", settings.region) : settings.endpoint);
  // A dot in the bucket's name would not match the wildcard of AWS's certificate.
  const bool in_host = settings.addressing_style == "virtual" ||
                       (settings.addressing_style != "path" && settings.endpoint.empty() &&
                        bucket_.find('.') == std::string::npos);
  const std::string host = Cat(in_host ? bucket_ + '.' : "", endpoint.host);
  const std::string path =
      Cat(endpoint.path, in_host ? "" : '/' + bucket_, in_host || !request.key.empty() ? "/" : "",
          UriEncode(request.key, /*keep_slashes=*/true));
  const std::string query = CanonicalQuery(request.query);
  Fields headers = request.headers;
  headers.insert(headers.end(), {{"host", host}, {"x-amz-content-sha256", payload_hash}});
  SignRequest({request.method, path, query, headers, payload_hash}, keys, settings.region, "s3",
              headers);
  ++requests_;
  return http_.Send(request.method,
                    Cat(endpoint.scheme, host, path, query.empty() ? "" : "?", query), headers,
                    request.body);
}

absl::Status S3Session::Judge(const S3Request& request, const HttpReply& reply, bool& again) const {
  const bool success = reply.status / 100 == 2;
  // Completing an upload can fail after its 200 has been sent.
  if (success && request.method != "POST") return absl::OkStatus();
  pugi::xml_document document;
  document.load_buffer(reply.body.data(), reply.body.size());
  const pugi::xml_node error = document.child("Error");
  if (success && error.empty()) return absl::OkStatus();

  const std::string_view code = error.child_value("Code");
  const std::string cause = Printable(
      Cat(code.empty() ? Cat("HTTP ", reply.status) : std::string(code),
          error.child("Message").text().empty() ? "" : ": ", error.child_value("Message")));
  again = success || (reply.status >= 500 && reply.status != 501 && reply.status != 507) ||
          reply.status == 429 || reply.status == 408 || code == "RequestTimeout" ||
          code == "ConditionalRequestConflict" || code == "OperationAborted" ||
          code == "BadDigest" || code == "XAmzContentSHA256Mismatch";
  if (const Redirect redirect = Redirect::Of(reply); redirect.elsewhere) {
    return Error(ENXIO,
                 Cat("the store says that the bucket ", Quote(bucket_), " is ",
                     redirect.place.empty() ? "elsewhere" : Cat("at ", Quote(redirect.place)), " (",
                     cause, "); set AWS_REGION or AWS_ENDPOINT_URL to match"));
  }
  if (code == "InvalidObjectState") {
    const std::string_view tier =
        error.child_value(error.child("AccessTier").empty() ? "StorageClass" : "AccessTier");
    return Error(ENOMEDIUM,
                 Cat("it is in cold storage, ", tier.empty() ? "such as Glacier" : Printable(tier),
                     " (", cause, "); bring it back with 'aws s3api restore-object', and try ",
                     "again when that has finished"));
  }
  if (code == "RequestTimeTooSkewed")
    return Error(EACCES, Cat("this machine's clock is too far from the store's (", cause, ")"));
  if (code == "NoSuchBucket")
    return Error(ENXIO, Cat("the bucket ", Quote(bucket_), " does not exist (", cause, ")"));
  if (code == "NoSuchUpload") return Error(ESRCH, cause);
  if (code == "QuotaExceeded" || reply.status == 507) return Error(ENOSPC, cause);
  if (reply.status == 401 || reply.status == 403 || code == "ExpiredToken")
    return Error(EACCES, Cat("the store refuses these keys (", cause, ")"));
  return Error(reply.status == 404   ? (request.key.empty() ? ENXIO : ENOENT)
               : reply.status == 412 ? EEXIST
               : reply.status == 416 ? ERANGE
                                     : EREMOTEIO,
               cause);
}

bool S3Session::FollowRegion(const HttpReply& reply, const AwsSettings& used, const AwsKeys& keys) {
  Redirect redirect = Redirect::Of(reply);
  if (redirect.elsewhere && redirect.region.empty()) {
    // S3 names the region even when it refuses this.
    const absl::StatusOr<HttpReply> head =
        SendOnce({"HEAD"}, used, keys, Hex(Digest::Of("sha256", "")));
    if (head.ok()) redirect.region = Redirect::RegionInHeaders(*head);
  }
  if (redirect.region.empty() || redirect.region == used.region) return false;
  const MutexLock lock(mutex_);
  settings_.region = redirect.region;
  return true;
}

absl::StatusOr<HttpReply> S3Session::Send(S3Request request) {
  const std::string payload_hash = Hex(Digest::Of("sha256", request.body));
  // A bucket with Object Lock takes no data without a checksum, and all stores know this one.
  if ((request.method == "PUT" || !request.body.empty()) && Digest::HasMd5())
    request.headers.emplace_back("content-md5",
                                 absl::Base64Escape(Digest::Of("md5", request.body)));
  bool renewed = false;
  for (int attempt = 1, redirects = 0;;) {
    const AwsSettings settings = CurrentSettings();
    KFS_ASSIGN_OR_RETURN(const AwsKeys keys, settings.keys->Get());
    absl::StatusOr<HttpReply> reply = SendOnce(request, settings, keys, payload_hash);
    if (reply.ok() && redirects < kMaxRegionRedirects && FollowRegion(*reply, settings, keys)) {
      ++redirects;
      continue;
    }
    // They may have run out on the way, or by a clock that is ahead of this one.
    if (reply.ok() && keys.expires_ns && CallsKeysExpired(request, *reply) &&
        !std::exchange(renewed, true)) {
      settings.keys->Distrust(keys);
      continue;
    }
    bool again = IsNetworkFailure(reply.status());
    const absl::Status status = reply.ok() ? Judge(request, *reply, again) : reply.status();
    if (status.ok()) return reply;
    if (!again) return status;
    if (attempt >= settings.max_attempts)
      return Annotate(status, Cat("gave up after ", attempt, " tries"));
    KFS_RETURN_IF_ERROR(PauseBeforeTry(attempt++, reply));
  }
}

}  // namespace kestrelfs::s3
