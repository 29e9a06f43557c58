#include "common/s3/key_sources.h"

#include <pugixml.hpp>

#include "absl/strings/ascii.h"
#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/s3/digests.h"
#include "common/s3/http_client.h"
#include "common/s3/s3_session.h"

namespace kestrelfs::s3 {

namespace {

constexpr int kStsAttempts = 4;

KeySource Named(std::string name, KeySource source) {
  return [name = std::move(name), source = std::move(source)]() -> absl::StatusOr<AwsKeys> {
    absl::StatusOr<AwsKeys> keys = source();
    if (keys.ok()) return keys;
    // To callers, ENOENT would mean that an object is missing.
    const int error = ErrorNumber(keys.status());
    return Annotate(
        error == ENOENT ? Error(EACCES, FromAbsl(keys.status().message())) : keys.status(), name);
  };
}

absl::StatusOr<std::string> ReadToken(const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const std::string text, ReadSmallFile(path, kMaxCredentialBytes));
  return std::string(absl::StripAsciiWhitespace(text));
}

absl::StatusOr<std::string> BodyOf(absl::StatusOr<HttpReply> reply) {
  KFS_RETURN_IF_ERROR(reply.status());
  if (reply->status != 200) return Error(EACCES, Cat("it answers ", reply->status));
  return std::move(reply->body);
}

absl::StatusOr<AwsKeys> AskSts(const Role& role, Fields form, const AwsKeys& caller) {
  form.insert(
      form.end(),
      {{"Version", "2011-06-15"}, {"RoleArn", role.arn}, {"RoleSessionName", role.session_name}});
  if (!role.seconds.empty()) form.emplace_back("DurationSeconds", role.seconds);
  const std::string body = CanonicalQuery(form);
  const Endpoint endpoint = Endpoint::Parse(role.sts_endpoint);
  const std::string path = endpoint.path + '/';
  HttpClient http(role.ca_bundle);
  for (int attempt = 1;; ++attempt) {
    Fields headers = {{"content-type", "application/x-www-form-urlencoded; charset=utf-8"},
                      {"host", endpoint.host}};
    const std::string hash = Hex(Digest::Of("sha256", body));
    SignRequest({"POST", path, "", headers, hash}, caller, role.region, "sts", headers);
    const absl::StatusOr<HttpReply> reply =
        http.Send("POST", Cat(endpoint.scheme, endpoint.host, path), headers, body);
    absl::Status failure = reply.status();
    bool again = IsNetworkFailure(failure);
    if (reply.ok()) {
      if (reply->status == 200) return KeysFromSts(reply->body);
      pugi::xml_document document;
      document.load_buffer(reply->body.data(), reply->body.size());
      const pugi::xml_node error = document.document_element().child("Error");
      const std::string_view code = error.child_value("Code");
      again = reply->status >= 500 || reply->status == 429 || code == "Throttling" ||
              code == "IDPCommunicationError";
      failure = Error(again ? EREMOTEIO : EACCES,
                      code.empty() ? Cat("STS answers ", reply->status)
                                   : Printable(Cat(code, ": ", error.child_value("Message"))));
    }
    if (!again || attempt == kStsAttempts) return failure;
    KFS_RETURN_IF_ERROR(PauseBeforeTry(attempt, reply));
  }
}

}  // namespace

KeySource AssumedRole(Role role, std::shared_ptr<RenewedKeys> caller) {
  std::string name = Cat("cannot assume the role ", Quote(role.arn));
  return Named(std::move(name),
               [role = std::move(role), caller = std::move(caller)]() -> absl::StatusOr<AwsKeys> {
                 KFS_ASSIGN_OR_RETURN(const AwsKeys keys, caller->Get());
                 Fields form = {{"Action", "AssumeRole"}};
                 if (!role.external_id.empty()) form.emplace_back("ExternalId", role.external_id);
                 return AskSts(role, std::move(form), keys);
               });
}

KeySource WebIdentity(Role role, std::string token_file) {
  std::string name = Cat("cannot assume the role ", Quote(role.arn), " with a web identity");
  return Named(std::move(name),
               [role = std::move(role), file = std::move(token_file)]() -> absl::StatusOr<AwsKeys> {
                 KFS_ASSIGN_OR_RETURN(const std::string token, ReadToken(file));
                 return AskSts(
                     role, {{"Action", "AssumeRoleWithWebIdentity"}, {"WebIdentityToken", token}},
                     AwsKeys());
               });
}

KeySource ContainerService(std::string url, std::string token, std::string token_file) {
  std::string name = Cat("the container's credential service at ", Printable(url));
  return Named(std::move(name),
               [url = std::move(url), token = std::move(token),
                file = std::move(token_file)]() -> absl::StatusOr<AwsKeys> {
                 KFS_ASSIGN_OR_RETURN(const std::string secret,
                                      file.empty() ? token : ReadToken(file));
                 Fields headers;
                 if (!secret.empty()) headers.emplace_back("authorization", secret);
                 KFS_ASSIGN_OR_RETURN(const std::string text,
                                      BodyOf(HttpClient().Send("GET", url, headers, "")));
                 return KeysFromJson(text);
               });
}

KeySource InstanceService(std::string endpoint) {
  std::string name = Cat("the instance metadata service at ", Printable(endpoint));
  return Named(std::move(name), [endpoint = std::move(endpoint)]() -> absl::StatusOr<AwsKeys> {
    HttpClient http;
    auto ask = [&](const std::string& method, const std::string& path, const Fields& headers) {
      return BodyOf(http.Send(method, Cat(endpoint, "/latest/", path), headers, ""));
    };
    KFS_ASSIGN_OR_RETURN(const std::string token,
                         ask("PUT", "api/token", {{"x-aws-ec2-metadata-token-ttl-seconds", "60"}}));
    const Fields headers = {{"x-aws-ec2-metadata-token", token}};
    const std::string roles = "meta-data/iam/security-credentials/";
    KFS_ASSIGN_OR_RETURN(const std::string role, ask("GET", roles, headers));
    KFS_ASSIGN_OR_RETURN(const std::string text,
                         ask("GET", roles + UriEncode(role.substr(0, role.find('\n'))), headers));
    return KeysFromJson(text);
  });
}

}  // namespace kestrelfs::s3
