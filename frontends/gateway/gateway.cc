#include "frontends/gateway/gateway.h"

#include "frontends/gateway/authenticate.h"
#include "frontends/gateway/names.h"
#include "frontends/gateway/ops/handlers.h"
#include "frontends/gateway/rights.h"

namespace kestrelfs::gateway {

namespace {

using Handler = absl::Status (*)(Call&);

struct Route {
  std::string_view method;
  bool has_key;
  std::string_view subresource;
  Handler handler;
};

constexpr Route kRoutes[] = {
    {"GET", true, "", GetObject},
    {"HEAD", true, "", GetObject},
    {"PUT", true, "", PutObject},
    {"DELETE", true, "", DeleteObject},
    {"GET", true, "tagging", GetObjectTagging},
    {"POST", true, "uploads", CreateUpload},
    {"PUT", true, "uploadId", UploadPart},
    {"POST", true, "uploadId", CompleteUpload},
    {"DELETE", true, "uploadId", AbortUpload},
    {"GET", true, "uploadId", ListParts},
    {"GET", false, "", ListObjects},
    {"HEAD", false, "", HeadBucket},
    {"PUT", false, "", CreateBucket},
    {"DELETE", false, "", DeleteBucket},
    {"POST", false, "delete", DeleteObjects},
    {"GET", false, "uploads", ListUploads},
    {"GET", false, "location", GetBucketLocation},
    {"GET", false, "versioning", GetBucketVersioning},
    {"GET", false, "versions", ListObjectVersions},
};

// Any other parameter names a subresource, so one that is unknown cannot pass for a put or a
// delete.
bool IsOrdinaryParameter(const std::string& name) {
  constexpr std::array kOrdinary = {
      "bucket-region",      "continuation-token", "delimiter", "encoding-type",
      "fetch-owner",        "key-marker",         "list-type", "marker",
      "max-buckets",        "max-keys",           "max-parts", "max-uploads",
      "part-number-marker", "partNumber",         "prefix",    "start-after",
      "upload-id-marker",   "version-id-marker",  "versionId", "x-id"};
  return IsAmzParameter(name) || name.starts_with("response-") ||
         std::ranges::count(kOrdinary, name) > 0;
}

// Ignoring one of these would promise what is not done.
absl::Status CheckHeaders(const http::Request& request) {
  for (const auto& [name, value] : request.headers) {
    const bool unkept =
        name.starts_with("x-amz-server-side-encryption") || name.starts_with("x-amz-object-lock") ||
        name.starts_with("x-amz-grant-") || name == "x-amz-write-offset-bytes" ||
        name.starts_with("x-amz-if-match-") || name == "x-amz-website-redirect-location" ||
        (name == "x-amz-tagging" && !value.empty()) ||
        (name == "x-amz-bucket-object-lock-enabled" && value != "false" && value != "False") ||
        (name == "x-amz-acl" && !value.empty() && value != "private" &&
         !value.starts_with("bucket-owner-"));
    if (unkept) return NotImplemented(Cat("the header ", Printable(name)));
  }
  return absl::OkStatus();
}

absl::StatusOr<Handler> FindHandler(const http::Request& request, const Target& target) {
  std::string subresource;
  for (const auto& [name, value] : target.query) {
    if (!IsOrdinaryParameter(name)) subresource += subresource.empty() ? name : '&' + name;
  }
  if (target.bucket.empty() && target.key.empty() && subresource.empty() && request.method == "GET")
    return ListBuckets;
  for (const Route& route : kRoutes) {
    if (route.method != request.method || route.has_key == target.key.empty() ||
        route.subresource != subresource)
      continue;
    if (route.handler != PutObject) return route.handler;
    if (target.Query("partNumber")) return InvalidArgument("a part needs an uploadId");
    return request.Header("x-amz-copy-source") ? CopyObject : PutObject;
  }
  if (!subresource.empty())
    return NotImplemented(Printable(Cat(request.method, " ?", subresource)));
  return S3Error(405, "MethodNotAllowed", "the method is not allowed on this resource");
}

absl::Status Dispatch(Call& call) {
  KFS_RETURN_IF_ERROR(CheckHeaders(call.exchange.request()));
  KFS_ASSIGN_OR_RETURN(const Handler handler, FindHandler(call.exchange.request(), call.target));
  KFS_RETURN_IF_ERROR(CheckVersionId(call.target.Query("versionId")));
  return handler(call);
}

// S3 looks for the bucket first, and at the right to write before any condition. To do so here only
// after a refusal spares every good request the round trips.
absl::Status FirstCause(const Call& call, const absl::Status& failure) {
  const Target& target = call.target;
  const std::string& method = call.exchange.request().method;
  const Refusal refusal = RefusalOf(failure);
  const bool reads = method == "GET" || method == "HEAD";
  const bool makes_bucket =
      method == "PUT" && target.key.empty() && FindHandler(call.exchange.request(), target).ok();
  if (makes_bucket || !IsBucketName(target.bucket) || refusal.code == "NoSuchBucket" ||
      (reads && refusal.code == "NoSuchKey") ||
      (refusal.http_status >= 500 && refusal.code != "NotImplemented"))
    return failure;
  const bool unmet =
      !reads && (refusal.code == "PreconditionFailed" || refusal.code == "NoSuchKey");
  const absl::Status earlier = unmet ? CheckMayWrite(call.client(), target.bucket, target.key)
                                     : CheckBucket(call.client(), target.bucket);
  return earlier.ok() || RefusalOf(earlier).http_status >= 500 ? failure : earlier;
}

}  // namespace

void Gateway::SetKeys(std::shared_ptr<const KeyRing> keys) {
  const MutexLock lock(mutex_);
  keys_.swap(keys);
}

absl::Status Gateway::Serve(S3Exchange& exchange) {
  MutexLock lock(mutex_);
  const std::shared_ptr<const KeyRing> keys = keys_;
  lock.Unlock();
  const http::Request& request = exchange.request();
  KFS_ASSIGN_OR_RETURN(Target target, Target::Parse(request.target));
  KFS_ASSIGN_OR_RETURN(const SignedRequest caller,
                       Authenticate(request, target, *keys, WallNanos() / std::nano::den));
  if (caller.plus_is_space) {
    KFS_ASSIGN_OR_RETURN(target, Target::Parse(request.target, /*plus_is_space=*/true));
  }
  KFS_RETURN_IF_ERROR(exchange.AdoptQueryHeaders(target));
  Call call{exchange, target, caller, *keys, streams_};
  const absl::Status status = Dispatch(call);
  return status.ok() ? status : FirstCause(call, status);
}

void Gateway::Handle(http::Exchange& exchange) {
  const Instant start = Now();
  S3Exchange s3_exchange(exchange);
  if (const absl::Status status = Serve(s3_exchange); !status.ok()) {
    ++(RefusalOf(status).http_status < 500 ? refusals_ : failures_);
    s3_exchange.Refuse(status);
  }
  latency_.Observe(Now() - start);
}

void Gateway::Report(MetricsReport& report) const {
  report.Distribution("gateway_request_seconds", "From a request's head to its response's end", {},
                      latency_, 1e-6);
  report.Counter("gateway_errors_total", "Requests that got an error", {{"class", "4xx"}},
                 refusals_);
  report.Counter("gateway_errors_total", "Requests that got an error", {{"class", "5xx"}},
                 failures_);
}

}  // namespace kestrelfs::gateway
