// The usual AWS settings: the environment first, and then the profile's files.
#ifndef KESTRELFS_COMMON_S3_AWS_SETTINGS_H_
#define KESTRELFS_COMMON_S3_AWS_SETTINGS_H_

#include <map>
#include <string>

#include "absl/status/statusor.h"

namespace kestrelfs::s3 {

struct AwsKeys {
  std::string access_key;
  std::string secret_key;
  std::string session_token;
};

struct AwsSettings {
  // It reads no keys from an instance metadata service, and only notes where one is.
  static absl::StatusOr<AwsSettings> Load();

  AwsKeys keys;
  // If not empty, keys come from there. Only AWS_EC2_METADATA_SERVICE_ENDPOINT, or
  // AWS_EC2_METADATA_DISABLED=false, sets it.
  std::string metadata_service;
  std::string region;
  std::string endpoint;          // Empty for AWS itself.
  std::string addressing_style;  // path, virtual, or else by the endpoint.
  std::string ca_bundle;
  int max_attempts = 10;
};

// The values of one section of a config or credentials file. One that is indented below "s3 ="
// is named "s3.NAME".
std::map<std::string, std::string> ReadProfileSection(std::string_view text,
                                                      std::string_view section);

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_AWS_SETTINGS_H_
