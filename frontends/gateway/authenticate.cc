#include "frontends/gateway/authenticate.h"

#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "common/security/digest.h"

namespace kestrelfs::gateway {

namespace {

constexpr int64_t kMaxSkewSeconds = 15 * 60;
constexpr uint64_t kMaxPresignedSeconds = 7 * 24 * 3600;

// What a request says of its own signature. None of it is checked yet.
struct Claim {
  bool presigned = false;
  std::string credential;
  std::string signed_headers;
  std::string signature;
  std::string time;
};

absl::Status AccessDenied(std::string_view message) {
  return S3Error(403, "AccessDenied", message);
}

absl::StatusOr<Claim> ReadClaim(const http::Request& request, const Target& target) {
  const std::string_view header = request.Header("authorization").value_or("");
  if (header.empty() && target.Text("X-Amz-Algorithm") == s3::kSignatureAlgorithm)
    return Claim{true, target.Text("X-Amz-Credential"), target.Text("X-Amz-SignedHeaders"),
                 target.Text("X-Amz-Signature"), target.Text("X-Amz-Date")};
  if (header.empty() && !target.Query("Signature") && !target.Query("X-Amz-Algorithm"))
    return AccessDenied("the request is not signed");
  // The first two sentences are S3's, which some clients look for.
  if (!header.starts_with(Cat(s3::kSignatureAlgorithm, " ")))
    return InvalidRequest(
        "The authorization mechanism you have provided is not supported. Please use "
        "AWS4-HMAC-SHA256. To switch to Signature Version 4: in boto3, pass "
        "Config(signature_version='s3v4'); for the AWS CLI, run 'aws configure set "
        "s3.signature_version s3v4'; in s3cmd, set signature_v2 = False; in rclone, set "
        "v2_auth = false. Then make any presigned URL again.");

  std::map<std::string, std::string> parts;
  for (const absl::string_view part : absl::StrSplit(ToAbsl(header.substr(header.find(' '))),
                                                     absl::ByAnyChar(", "), absl::SkipEmpty()))
    parts.insert(absl::StrSplit(part, absl::MaxSplits('=', 1)));
  return Claim{false, parts["Credential"], parts["SignedHeaders"], parts["Signature"],
               std::string(request.Header("x-amz-date").value_or(""))};
}

absl::Status CheckTime(const Claim& claim, const Target& target, int64_t now) {
  const std::optional<int64_t> signed_at = ParseDate(claim.time, "%Y%m%dT%H%M%SZ");
  if (!signed_at || claim.time.size() != 16)
    return AccessDenied("the request has no valid x-amz-date");
  if (!claim.presigned)
    return std::abs(now - *signed_at) <= kMaxSkewSeconds
               ? absl::OkStatus()
               : S3Error(403, "RequestTimeTooSkewed",
                         "the request's time is over 15 minutes from the gateway's");
  const uint64_t lifetime = target.Number("X-Amz-Expires", UINT64_MAX).value_or(UINT64_MAX);
  if (lifetime > kMaxPresignedSeconds)
    return S3Error(400, "AuthorizationQueryParametersError",
                   "X-Amz-Expires must be from 0 to 604800 seconds");
  if (*signed_at > now + kMaxSkewSeconds) return AccessDenied("the request is not valid yet");
  return now <= *signed_at + static_cast<int64_t>(lifetime) ? absl::OkStatus()
                                                            : AccessDenied("Request has expired");
}

// Whoever holds a presigned URL could otherwise turn its put into a copy of any object.
absl::StatusOr<s3::Fields> SignedHeaders(const http::Request& request, const Claim& claim) {
  std::map<std::string, std::vector<std::string>> values;
  for (const absl::string_view name : absl::StrSplit(claim.signed_headers, ';'))
    values[std::string(name)];
  if (!values.contains("host")) return AccessDenied("the host must be signed");
  for (const auto& [name, value] : request.headers) {
    if (const auto found = values.find(name); found != values.end()) {
      found->second.push_back(value);
    } else if (name.starts_with("x-amz-") && name != "x-amz-content-sha256") {
      return AccessDenied(Cat("the header ", Printable(name), " is not signed"));
    }
  }
  s3::Fields headers;
  for (const auto& [name, list] : values) headers.emplace_back(name, absl::StrJoin(list, ","));
  return headers;
}

}  // namespace

absl::StatusOr<SignedRequest> Authenticate(const http::Request& request, const Target& target,
                                           const KeyRing& keys, int64_t now_seconds) {
  KFS_ASSIGN_OR_RETURN(const Claim claim, ReadClaim(request, target));
  const std::vector<std::string> scope = absl::StrSplit(claim.credential, '/');
  if (scope.size() != 5 || scope[3] != "s3" || scope[4] != "aws4_request" ||
      claim.signature.empty())
    return S3Error(
        400, claim.presigned ? "AuthorizationQueryParametersError" : "AuthorizationHeaderMalformed",
        "it needs a signature, and the credential KEY/DATE/REGION/s3/aws4_request");
  const KeyRing::Account* const account = keys.Find(scope[0]);
  if (account == nullptr)
    return S3Error(403, "InvalidAccessKeyId", "the gateway does not know this access key");
  KFS_RETURN_IF_ERROR(CheckTime(claim, target, now_seconds));
  KFS_ASSIGN_OR_RETURN(const s3::Fields headers, SignedHeaders(request, claim));
  const std::optional<std::string_view> payload =
      claim.presigned ? s3::kUnsignedPayload : request.Header("x-amz-content-sha256");
  if (!payload) return InvalidRequest("the header x-amz-content-sha256 is missing");

  s3::Fields query = target.query;
  std::erase_if(query, [](const auto& field) { return field.first == "X-Amz-Signature"; });
  const std::string canonical_query = s3::CanonicalQuery(query);
  SignedRequest caller{account, scope[0], {account->secret, claim.time, scope[2]}, claim.signature};
  // A presigner that knew the body has put its digest in the query, and may have signed with it.
  const std::optional<std::string_view> digest =
      claim.presigned ? target.Query("X-Amz-Content-Sha256") : std::nullopt;
  auto matches = [&](std::string_view path) {
    auto with = [&](std::string_view hash) {
      return security::SecretsEqual(
          caller.signer.Sign({request.method, path, canonical_query, headers, hash}),
          claim.signature);
    };
    return with(*payload) || (digest && with(*digest));
  };
  // Some clients sign the path as they send it, and others as S3 would encode it. To S3 a plus in
  // it is a space, and to other servers a plus. The signature shows which the client meant.
  if (matches(target.sent_path)) return caller;
  for (const bool plus_is_space : {false, true}) {
    caller.plus_is_space = plus_is_space;
    if (matches(s3::UriEncode(s3::UriDecode(target.sent_path, plus_is_space),
                              /*keep_slashes=*/true)))
      return caller;
  }
  return S3Error(403, "SignatureDoesNotMatch",
                 "the signature is not that of this request and secret key");
}

}  // namespace kestrelfs::gateway
