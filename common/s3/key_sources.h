// The places that give out temporary keys. None is asked before its source is called.
#ifndef KESTRELFS_COMMON_S3_KEY_SOURCES_H_
#define KESTRELFS_COMMON_S3_KEY_SOURCES_H_

#include <memory>
#include <string>

#include "common/s3/aws_keys.h"

namespace kestrelfs::s3 {

struct Role {
  std::string arn;
  std::string session_name;
  std::string external_id;  // This and the next may be empty.
  std::string seconds;
  std::string sts_endpoint;
  std::string region;
  std::string ca_bundle;
};

KeySource AssumedRole(Role role, std::shared_ptr<RenewedKeys> caller);
// These two read their token's file each time, since it is replaced while a job runs.
KeySource WebIdentity(Role role, std::string token_file);
KeySource ContainerService(std::string url, std::string token, std::string token_file);
KeySource InstanceService(std::string endpoint);
// The shell runs the command.
KeySource CredentialProcess(std::string command);

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_KEY_SOURCES_H_
