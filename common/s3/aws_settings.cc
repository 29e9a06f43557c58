#include "common/s3/aws_settings.h"

#include <cstdlib>
#include <set>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/s3/key_sources.h"
#include "common/s3/s3_session.h"

namespace kestrelfs::s3 {

namespace {

using Profile = std::map<std::string, std::string>;

std::string FirstVariable(std::initializer_list<const char*> names,
                          const std::string& otherwise = "") {
  for (const char* name : names) {
    const char* const value = std::getenv(name);
    if (value != nullptr && *value != '\0') return value;
  }
  return otherwise;
}

absl::StatusOr<std::string> ReadAwsFile(const char* variable, std::string_view name) {
  const std::string path = FirstVariable({variable}, Cat(FirstVariable({"HOME"}), "/.aws/", name));
  absl::StatusOr<std::string> text = ReadSmallFile(path, 16 * kMiB);
  if (text.ok() && text->find('\0') != std::string::npos)
    return Error(EINVAL, Cat(Quote(path), " is UTF-16, or not text; save it as UTF-8"));
  return ErrorNumber(text.status()) == ENOENT ? "" : text;
}

absl::StatusOr<Profile> LoadProfile(const std::string& name) {
  KFS_ASSIGN_OR_RETURN(const std::string credentials,
                       ReadAwsFile("AWS_SHARED_CREDENTIALS_FILE", "credentials"));
  KFS_ASSIGN_OR_RETURN(const std::string config, ReadAwsFile("AWS_CONFIG_FILE", "config"));
  Profile profile = ReadProfileSection(credentials, name);
  profile.merge(ReadProfileSection(config, Cat("profile ", name)));
  if (name == "default") profile.merge(ReadProfileSection(config, name));
  if (profile.empty() && name != "default")
    return Error(EINVAL, Cat("the AWS profile ", Quote(name),
                             " is in neither the config nor the credentials file"));
  if (profile.contains("services")) {
    for (const auto& [key, value] :
         ReadProfileSection(config, Cat("services ", profile["services"])))
      profile[key] = value;
  }
  return profile;
}

// Of the service "s3" or "sts". Empty for AWS itself.
absl::StatusOr<std::string> FindEndpoint(const std::string& service, Profile& profile) {
  const std::string name = absl::AsciiStrToUpper(service);
  const std::string& own = profile[service + ".endpoint_url"];
  std::string endpoint = FirstVariable({Cat("AWS_ENDPOINT_URL_", name).c_str(), "AWS_ENDPOINT_URL"},
                                       own.empty() ? profile["endpoint_url"] : own);
  while (endpoint.ends_with('/')) endpoint.pop_back();
  if (!endpoint.empty() && !endpoint.starts_with("http://") && !endpoint.starts_with("https://"))
    return Error(EINVAL, Cat("the ", name, " endpoint ", Quote(endpoint),
                             " must start with http:// or https://"));
  return endpoint;
}

using Keys = std::shared_ptr<RenewedKeys>;

Keys From(KeySource source) { return std::make_shared<RenewedKeys>(std::move(source)); }

// This and the next three give null if that place has no keys.
absl::StatusOr<Keys> FixedKeys(const AwsKeys& keys) {
  if (keys.access_key.empty() != keys.secret_key.empty())
    return Error(EACCES, "the AWS settings have only one of an access key and its secret key");
  if (!std::ranges::all_of(keys.access_key,
                           [](char c) { return absl::ascii_isgraph(c) && c != '"' && c != '\''; }))
    return Error(EACCES,
                 "the AWS access key has a quote, a space or an invisible character; write both "
                 "keys bare, with no comment after them");
  return keys.access_key.empty() ? nullptr : From([keys] { return keys; });
}

absl::StatusOr<Keys> EnvironmentKeys() {
  return FixedKeys({FirstVariable({"AWS_ACCESS_KEY_ID"}), FirstVariable({"AWS_SECRET_ACCESS_KEY"}),
                    FirstVariable({"AWS_SESSION_TOKEN"})});
}

absl::StatusOr<Keys> ContainerKeys() {
  const std::string relative = FirstVariable({"AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"});
  const std::string url = relative.empty() ? FirstVariable({"AWS_CONTAINER_CREDENTIALS_FULL_URI"})
                                           : Cat("http://169.254.170.2", relative);
  if (url.empty()) return nullptr;
  const std::string host = Endpoint::Parse(url).host;
  auto is_host = [&](std::string_view known) {
    return host == known ||
           (host.starts_with(Cat(known, ":")) && host.find('@') == std::string::npos);
  };
  constexpr std::array kLocal = {"127.0.0.1",     "localhost",      "[::1]",
                                 "169.254.170.2", "169.254.170.23", "[fd00:ec2::23]"};
  if (!url.starts_with("https://") && std::ranges::none_of(kLocal, is_host))
    return Error(EINVAL, Cat("the container's credential service ", Quote(url),
                             " must use https, or be on this machine"));
  return From(ContainerService(url, FirstVariable({"AWS_CONTAINER_AUTHORIZATION_TOKEN"}),
                               FirstVariable({"AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"})));
}

// `asked_for` says that a profile names it.
Keys InstanceKeys(bool asked_for) {
  // A role's keys are replaced at least five minutes before they expire.
  constexpr std::chrono::minutes kMaxAge{2};
  const std::string disabled = absl::AsciiStrToLower(FirstVariable({"AWS_EC2_METADATA_DISABLED"}));
  std::string service =
      FirstVariable({"AWS_EC2_METADATA_SERVICE_ENDPOINT"},
                    asked_for || disabled == "false" ? "http://169.254.169.254" : "");
  while (service.ends_with('/')) service.pop_back();
  if (disabled == "true" || service.empty()) return nullptr;
  return std::make_shared<RenewedKeys>(InstanceService(service), kMaxAge);
}

// Goes through the places for keys in the order of the AWS SDKs, for one AwsSettings::Load.
class KeyFinder {
 public:
  // `sts` has the settings that all roles share.
  explicit KeyFinder(Role sts) : sts_(std::move(sts)) {}

  absl::StatusOr<Keys> Find(const std::string& name, Profile& profile) {
    if (absl::EqualsIgnoreCase(FirstVariable({"AWS_NO_SIGN_REQUEST"}), "true"))
      return From([] { return AwsKeys(); });
    KFS_ASSIGN_OR_RETURN(Keys keys, EnvironmentKeys());
    if (keys != nullptr) return keys;
    if (!NamesCaller(profile)) {
      for (const auto& [variable, setting] :
           {std::pair("AWS_WEB_IDENTITY_TOKEN_FILE", "web_identity_token_file"),
            std::pair("AWS_ROLE_ARN", "role_arn"),
            std::pair("AWS_ROLE_SESSION_NAME", "role_session_name")})
        profile[setting] = FirstVariable({variable}, profile[setting]);
    }
    KFS_ASSIGN_OR_RETURN(keys, OfProfile(name, profile));
    if (keys == nullptr) {
      KFS_ASSIGN_OR_RETURN(keys, ContainerKeys());
    }
    if (keys == nullptr) keys = InstanceKeys(/*asked_for=*/false);
    if (keys != nullptr) return keys;
    return Error(EACCES, Cat("there are no AWS keys: set AWS_ACCESS_KEY_ID and "
                             "AWS_SECRET_ACCESS_KEY, or give the profile ",
                             Quote(name), " keys, a role or a credential_process"));
  }

 private:
  static bool NamesCaller(Profile& profile) {
    return !profile["role_arn"].empty() &&
           !(profile["source_profile"].empty() && profile["credential_source"].empty());
  }

  static absl::Status Unusable(const std::string& name, std::string_view why) {
    return Error(EACCES, Cat("the AWS profile ", Quote(name), " ", why));
  }

  Role RoleOf(Profile& profile) const {
    Role role = sts_;
    role.arn = profile["role_arn"];
    role.session_name = profile["role_session_name"];
    if (role.session_name.empty())
      role.session_name = Cat("kestrelfs-", WallNanos() / std::nano::den);
    role.external_id = profile["external_id"];
    role.seconds = profile["duration_seconds"];
    return role;
  }

  absl::StatusOr<Keys> OfProfile(const std::string& name, Profile& profile) {
    KFS_ASSIGN_OR_RETURN(Keys fixed,
                         FixedKeys({profile["aws_access_key_id"], profile["aws_secret_access_key"],
                                    profile["aws_session_token"]}));
    // In a source_profile, keys win over a role, so a profile may be its own source.
    if (fixed != nullptr && !visited_.empty()) return fixed;
    if (!visited_.insert(name).second) return Unusable(name, "is part of a loop of source_profile");
    if (NamesCaller(profile)) {
      if (!profile["mfa_serial"].empty()) return Unusable(name, Cat("needs an MFA code", kExport));
      KFS_ASSIGN_OR_RETURN(Keys caller, CallerOf(name, profile));
      if (caller == nullptr) return Unusable(name, "has a role, but its source has no keys");
      return From(AssumedRole(RoleOf(profile), std::move(caller)));
    }
    if (const std::string& file = profile["web_identity_token_file"]; !file.empty()) {
      if (profile["role_arn"].empty())
        return Error(EACCES, "a web identity needs AWS_ROLE_ARN, or role_arn in the profile");
      return From(WebIdentity(RoleOf(profile), file));
    }
    if (fixed != nullptr) return fixed;
    if (!profile["credential_process"].empty())
      return From(CredentialProcess(profile["credential_process"]));
    if (!profile["sso_session"].empty() || !profile["sso_start_url"].empty())
      return Unusable(name, Cat("uses single sign-on", kExport));
    return nullptr;
  }

  absl::StatusOr<Keys> CallerOf(const std::string& name, Profile& profile) {
    const std::string& source = profile["credential_source"];
    if (source.empty()) {
      KFS_ASSIGN_OR_RETURN(Profile other, LoadProfile(profile["source_profile"]));
      return OfProfile(profile["source_profile"], other);
    }
    if (absl::EqualsIgnoreCase(source, "Environment")) return EnvironmentKeys();
    if (absl::EqualsIgnoreCase(source, "EcsContainer")) return ContainerKeys();
    if (absl::EqualsIgnoreCase(source, "Ec2InstanceMetadata")) return InstanceKeys(true);
    return Unusable(name, Cat("has the unknown credential_source ", Quote(source)));
  }

  static constexpr std::string_view kExport =
      "; use another profile, with 'credential_process = aws configure export-credentials "
      "--profile NAME --format process'";

  const Role sts_;
  std::set<std::string> visited_;
};

}  // namespace

Profile ReadProfileSection(std::string_view text, std::string_view section) {
  Profile values;
  bool inside = false;
  std::string outer;
  absl::string_view rest = ToAbsl(text);
  absl::ConsumePrefix(&rest, "\xef\xbb\xbf");
  for (const absl::string_view raw : absl::StrSplit(rest, absl::ByAnyChar("\r\n"))) {
    const absl::string_view line = absl::StripAsciiWhitespace(raw);
    if (line.empty() || line.front() == '#' || line.front() == ';') continue;
    if (line.front() == '[') {
      std::string heading(line.substr(1, line.find(']') - 1));
      absl::RemoveExtraAsciiWhitespace(&heading);
      std::erase(heading, '"');
      inside = heading == section;
      outer.clear();
    } else if (const size_t equals = line.find_first_of("=:"); inside && equals != line.npos) {
      const std::string name =
          absl::AsciiStrToLower(absl::StripAsciiWhitespace(line.substr(0, equals)));
      const absl::string_view value = absl::StripAsciiWhitespace(line.substr(equals + 1));
      if (!absl::ascii_isblank(raw.front())) outer.clear();
      values[outer + name] = std::string(value);
      if (value.empty() && outer.empty()) outer = name + '.';
    }
  }
  return values;
}

absl::StatusOr<AwsSettings> AwsSettings::Load() {
  const std::string name = FirstVariable({"AWS_PROFILE", "AWS_DEFAULT_PROFILE"}, "default");
  KFS_ASSIGN_OR_RETURN(Profile profile, LoadProfile(name));
  AwsSettings settings;
  settings.region = FirstVariable({"AWS_REGION", "AWS_DEFAULT_REGION"},
                                  profile["region"].empty() ? "us-east-1" : profile["region"]);
  KFS_ASSIGN_OR_RETURN(settings.endpoint, FindEndpoint("s3", profile));
  settings.addressing_style = profile["s3.addressing_style"];
  settings.ca_bundle = FirstVariable({"AWS_CA_BUNDLE"}, profile["ca_bundle"]);
  const std::string attempts = FirstVariable({"AWS_MAX_ATTEMPTS"}, profile["max_attempts"]);
  if (!attempts.empty() &&
      (!absl::SimpleAtoi(attempts, &settings.max_attempts) || settings.max_attempts < 1))
    return Error(EINVAL,
                 Cat("the AWS setting max_attempts must be 1 or more, not ", Quote(attempts)));
  settings.check_digests = !absl::EqualsIgnoreCase(
      FirstVariable({"AWS_RESPONSE_CHECKSUM_VALIDATION"}, profile["response_checksum_validation"]),
      "when_required");
  Role sts{.region = settings.region, .ca_bundle = settings.ca_bundle};
  KFS_ASSIGN_OR_RETURN(sts.sts_endpoint, FindEndpoint("sts", profile));
  if (sts.sts_endpoint.empty()) sts.sts_endpoint = Endpoint::OfAws("sts", settings.region);
  KFS_ASSIGN_OR_RETURN(settings.keys, KeyFinder(sts).Find(name, profile));
  return settings;
}

}  // namespace kestrelfs::s3
