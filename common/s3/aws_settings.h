// The usual AWS settings: the environment first, and then the profile's files.
#ifndef KESTRELFS_COMMON_S3_AWS_SETTINGS_H_
#define KESTRELFS_COMMON_S3_AWS_SETTINGS_H_

#include <map>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "common/s3/aws_keys.h"

namespace kestrelfs::s3 {

struct AwsSettings {
  // It only notes where temporary keys come from, and asks for none.
  static absl::StatusOr<AwsSettings> Load();

  std::shared_ptr<RenewedKeys> keys;
  std::string region;
  std::string endpoint;          // Empty for AWS itself.
  std::string addressing_style;  // path, virtual, or else by the endpoint.
  std::string ca_bundle;
  int max_attempts = 10;
  bool check_digests = true;  // Of whole objects, as they are read.
};

// The values of one section of a config or credentials file. One that is indented below "s3 ="
// is named "s3.NAME".
std::map<std::string, std::string> ReadProfileSection(std::string_view text,
                                                      std::string_view section);

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_AWS_SETTINGS_H_
