#include "common/s3/aws_settings.h"

#include <cstdlib>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"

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

absl::Status FindKeys(const std::string& name, Profile& profile, AwsSettings& settings) {
  settings.keys = {FirstVariable({"AWS_ACCESS_KEY_ID"}), FirstVariable({"AWS_SECRET_ACCESS_KEY"}),
                   FirstVariable({"AWS_SESSION_TOKEN"})};
  if (settings.keys.access_key.empty() && settings.keys.secret_key.empty())
    settings.keys = {profile["aws_access_key_id"], profile["aws_secret_access_key"],
                     profile["aws_session_token"]};
  if (settings.keys.access_key.empty() != settings.keys.secret_key.empty())
    return Error(EACCES, "the AWS settings have only one of an access key and its secret key");
  if (!std::ranges::all_of(settings.keys.access_key,
                           [](char c) { return absl::ascii_isgraph(c) && c != '"' && c != '\''; }))
    return Error(EACCES,
                 "the AWS access key has a quote, a space or an invisible character; write both "
                 "keys bare, with no comment after them");
  if (!settings.keys.access_key.empty()) return absl::OkStatus();

  const std::string disabled = absl::AsciiStrToLower(FirstVariable({"AWS_EC2_METADATA_DISABLED"}));
  if (disabled != "true")
    settings.metadata_service = FirstVariable({"AWS_EC2_METADATA_SERVICE_ENDPOINT"},
                                              disabled == "false" ? "http://169.254.169.254" : "");
  while (settings.metadata_service.ends_with('/')) settings.metadata_service.pop_back();
  if (!settings.metadata_service.empty()) return absl::OkStatus();
  return Error(
      EACCES, Cat("there are no AWS keys: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put "
                  "them in the profile ",
                  Quote(name), "; roles, single sign-on and credential_process are not supported"));
}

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
  KFS_RETURN_IF_ERROR(FindKeys(name, profile, settings));
  settings.region = FirstVariable({"AWS_REGION", "AWS_DEFAULT_REGION"},
                                  profile["region"].empty() ? "us-east-1" : profile["region"]);
  settings.endpoint = FirstVariable(
      {"AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"},
      profile[profile["s3.endpoint_url"].empty() ? "endpoint_url" : "s3.endpoint_url"]);
  while (settings.endpoint.ends_with('/')) settings.endpoint.pop_back();
  if (!settings.endpoint.empty() && !settings.endpoint.starts_with("http://") &&
      !settings.endpoint.starts_with("https://"))
    return Error(EINVAL, Cat("the S3 endpoint ", Quote(settings.endpoint),
                             " must start with http:// or https://"));
  settings.addressing_style = profile["s3.addressing_style"];
  settings.ca_bundle = FirstVariable({"AWS_CA_BUNDLE"}, profile["ca_bundle"]);
  const std::string attempts = FirstVariable({"AWS_MAX_ATTEMPTS"}, profile["max_attempts"]);
  if (!attempts.empty() &&
      (!absl::SimpleAtoi(attempts, &settings.max_attempts) || settings.max_attempts < 1))
    return Error(EINVAL,
                 Cat("the AWS setting max_attempts must be 1 or more, not ", Quote(attempts)));
  return settings;
}

}  // namespace kestrelfs::s3
