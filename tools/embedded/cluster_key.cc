#include "tools/embedded/cluster_key.h"

#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/security/key_files.h"
#include "common/security/token.h"

namespace kestrelfs::embedded {

namespace {

// With the authority that is in use now, so that the account's clients know about TLS.
void SaveForAccount(const security::Authority& authority) {
  const absl::Status saved =
      security::SaveKey(authority.key(), security::SavedKeyPath(authority.key().volume()));
  if (!saved.ok())
    Log(Cat("this account's clients will need --token-file, since the key cannot be saved: ",
            saved.message()));
}

}  // namespace

absl::StatusOr<v1::ClusterKey> VolumeKey(const std::string& folder, uint64_t volume) {
  const std::string path = Cat(folder, "/key");
  absl::StatusOr<v1::ClusterKey> key = security::LoadKey(path);
  if (ErrorNumber(key.status()) == ENOENT) {
    key = security::NewKey(volume);
    KFS_RETURN_IF_ERROR(security::SaveKey(*key, path));
  }
  if (key.ok() && key->volume() != volume)
    key = Error(EINVAL, Cat(Quote(path), " is another volume's key"));
  if (key.ok()) return key;
  return Error(
      ErrorNumber(key.status()),
      Cat(key.status().message(), "; without that file a new key is made, which ends all tokens"));
}

absl::Status InstallVolumeKey(const std::string& folder, uint64_t volume,
                              security::Authority& authority) {
  KFS_ASSIGN_OR_RETURN(v1::ClusterKey key, VolumeKey(folder, volume));
  KFS_RETURN_IF_ERROR(authority.Install(std::move(key)));
  SaveForAccount(authority);
  return absl::OkStatus();
}

absl::Status InstallClusterKey(const std::string& key_file, uint64_t volume,
                               security::Authority& authority) {
  KFS_ASSIGN_OR_RETURN(const std::string given, security::GivenToken("", key_file));
  const bool saved = !security::LooksLikeKey(given) && key_file.empty();
  if (!saved && !security::LooksLikeKey(given))
    return Error(EACCES, "a server needs the cluster's key, and that file holds none");
  absl::StatusOr<v1::ClusterKey> key =
      saved ? security::LoadKey(security::SavedKeyPath(volume)) : security::ParseKey(given);
  KFS_RETURN_IF_ERROR(
      Annotate(key.status(), "it needs a copy of the key that 'kestrelfs init' has saved"));
  if (key->volume() != volume) return Error(EACCES, "that key is another cluster's");
  if (!key->ca().empty() && !authority.tls())
    return Error(EACCES, "the cluster uses TLS; pass --tls");
  KFS_RETURN_IF_ERROR(authority.Install(*std::move(key)));
  if (saved) SaveForAccount(authority);
  return absl::OkStatus();
}

}  // namespace kestrelfs::embedded
