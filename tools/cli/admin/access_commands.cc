// token and certs.
#include <charconv>
#include <cstdio>
#include <nlohmann/json.hpp>

#include "absl/strings/str_join.h"
#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/security/certificates.h"
#include "common/security/key_files.h"
#include "common/security/token.h"
#include "kestrelfs/admin.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

namespace {

Json TokenJson(const TokenInfo& info) {
  return {{"id", security::IdText(info.id)},
          {"volume", security::IdText(info.volume)},
          {"uid", info.user.uid},
          {"gid", info.user.gid},
          {"groups", info.user.groups},
          {"admin", info.admin},
          {"read_only", info.read_only},
          {"tls", info.tls},
          {"max_calls", info.calls_per_second == 0 ? Json() : Json(info.calls_per_second)},
          {"max_bytes", info.bytes_per_second == 0 ? Json() : Json(info.bytes_per_second)},
          {"issued_ns", info.issued_ns},
          {"expires_ns", info.expires_ns ? Json(*info.expires_ns) : Json()}};
}

std::string TokenText(const TokenInfo& info) {
  const Credentials& user = info.user;
  return Cat(
      "token ", security::IdText(info.id), ": ",
      info.admin ? "admin" : Cat("uid ", user.uid, ", gid ", user.gid),
      user.groups.empty() ? "" : Cat(", groups ", absl::StrJoin(user.groups, ",")),
      info.read_only ? ", read-only" : "",
      info.calls_per_second == 0 ? "" : Cat(", ", info.calls_per_second, " calls a second"),
      info.bytes_per_second == 0 ? "" : Cat(", ", HumanBytes(info.bytes_per_second), " a second"),
      info.expires_ns ? Cat(", expires ", TimeText(*info.expires_ns)) : ", never expires");
}

absl::StatusOr<TokenInfo> TokenFromInput() {
  KFS_ASSIGN_OR_RETURN(const std::string token, security::GivenToken("", "/dev/stdin"));
  return DescribeToken(token);
}

}  // namespace

absl::Status CreateToken(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  if (!arguments.admin && (!arguments.uid || !arguments.gid))
    return invocation.WrongUsage("a token needs --uid and --gid, or --admin");
  TokenOptions options{{arguments.uid.value_or(0), arguments.gid.value_or(0), arguments.groups},
                       arguments.admin,
                       arguments.read_only};
  options.calls_per_second = arguments.calls_per_second;
  options.bytes_per_second = arguments.bytes_per_second.value_or(0);
  if (arguments.lifetime_seconds) options.lifetime = FromSeconds(*arguments.lifetime_seconds);
  KFS_ASSIGN_OR_RETURN(const std::string token, Admin(invocation.client()).CreateToken(options));
  KFS_ASSIGN_OR_RETURN(const TokenInfo info, DescribeToken(token));
  const bool to_file = !arguments.destination.empty();
  if (to_file) KFS_RETURN_IF_ERROR(ReplaceFile(arguments.destination, token + '\n', 0600));
  if (arguments.json) {
    Json json = TokenJson(info);
    if (!to_file) json["token"] = token;
    PrintJson(json);
    return absl::OkStatus();
  }
  if (!to_file) PrintLine(token);
  std::fputs(Cat(TokenText(info), "\n").c_str(), stderr);
  return absl::OkStatus();
}

absl::Status ShowToken(Invocation& invocation) {
  KFS_ASSIGN_OR_RETURN(const TokenInfo info, TokenFromInput());
  invocation.arguments().json ? PrintJson(TokenJson(info)) : PrintLine(TokenText(info));
  return absl::OkStatus();
}

absl::Status RevokeToken(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  const Admin admin(invocation.client());
  if (arguments.uid.has_value() != arguments.paths.empty())
    return invocation.WrongUsage("give either a token's id or --uid");
  if (arguments.uid) return admin.RevokeTokensOf(*arguments.uid);
  const std::string& word = arguments.paths.front();
  if (word == "-" || word.starts_with("kfs")) {
    KFS_ASSIGN_OR_RETURN(const TokenInfo info,
                         word == "-" ? TokenFromInput() : DescribeToken(word));
    return admin.RevokeToken(info.id, info.expires_ns);
  }
  uint64_t id = 0;
  const char* const end = word.data() + word.size();
  if (word.size() != security::IdText(0).size() ||
      std::from_chars(word.data(), end, id, 16).ptr != end)
    return invocation.WrongUsage(
        "a token's id has 16 hexadecimal digits; 'kestrelfs token show' gives it");
  return admin.RevokeToken(id);
}

absl::Status MakeCertificates(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_RETURN_IF_ERROR(
      security::MakeCertificates(arguments.paths.front(), arguments.hosts, arguments.days));
  PrintLine(Cat("every server and etcd need ca.crt, server.crt and server.key from ",
                Quote(arguments.paths.front()), "; keep ca.key to yourself"));
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
