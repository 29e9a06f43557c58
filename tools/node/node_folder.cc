#include "tools/node/node_folder.h"

#include <algorithm>
#include <array>
#include <filesystem>

#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/base/log.h"
#include "common/base/strings.h"
#include "common/kv/database.h"
#include "common/security/key_files.h"
#include "common/security/token.h"
#include "tools/embedded/server_process.h"

namespace kestrelfs::node {
namespace {

constexpr uint32_t kNodeFormat = 1;
constexpr std::string_view kNodeMagic = "KFSNODE_";

}  // namespace

absl::StatusOr<v1::NodeRecord> ParseNodeRecord(std::string_view bytes) {
  Decoder in(bytes.substr(std::min(bytes.size(), kNodeMagic.size())));
  const uint32_t crc = in.U32();
  v1::NodeRecord record;
  if (!bytes.starts_with(kNodeMagic) || crc != Crc32c(in.rest()) ||
      !record.ParseFromString(std::string(in.rest())))
    return Error(EBADMSG, "it is damaged; remove it, and start again");
  if (record.format() > kNodeFormat)
    return Error(ENOTSUP, Cat("it has format ", record.format(), "; upgrade KestrelFS"));
  return record;
}

absl::StatusOr<NodeFolder> NodeFolder::Open(const std::string& path, const ClusterFile& file,
                                            const std::string& host, const std::string& listen) {
  KFS_ASSIGN_OR_RETURN(LocalFile lock, embedded::LockFolder(path));
  std::error_code ignored;
  NodeFolder folder(std::filesystem::absolute(path, ignored), std::move(lock));
  KFS_RETURN_IF_ERROR(folder.Claim(file, host));
  KFS_RETURN_IF_ERROR(security::SaveKey(file.key, folder.key_file()));
  if (!file.authority) return folder;
  KFS_ASSIGN_OR_RETURN(const security::TlsFiles tls,
                       file.authority->IssueFor(std::array{host, listen}, kCertificateDays));
  KFS_RETURN_IF_ERROR(tls.Save(folder.tls_folder()));
  return folder;
}

absl::Status NodeFolder::Claim(const ClusterFile& file, const std::string& host) {
  if (!Has("node")) {
    if (kv::Database::Exists(path_) || Has("volume"))
      return Error(EINVAL,
                   Cat(Quote(path_), " is the folder of 'kestrelfs serve' or of a single role"));
    // Its record may have been lost.
    const bool used = kv::Database::Exists(PathOf("store"));
    if (used) {
      KFS_ASSIGN_OR_RETURN(const v1::Identity identity, kv::Database::Identify(PathOf("store")));
      if (identity.volume() != file.key.volume())
        return Error(EINVAL, Cat(Quote(path_), " belongs to another cluster"));
    } else {
      Log(Cat(Quote(path_),
              " is empty, so this machine starts without data; if it should have some, "
              "stop it and check the folder's mount"));
    }
    v1::NodeRecord record;
    record.set_format(kNodeFormat);
    record.set_volume(file.key.volume());
    record.set_host(host);
    record.set_formed(used);
    return Store(record);
  }
  KFS_ASSIGN_OR_RETURN(const std::string bytes,
                       ReadSmallFile(PathOf("node"), 2 * kMaxClusterFileBytes));
  absl::StatusOr<v1::NodeRecord> record = ParseNodeRecord(bytes);
  KFS_RETURN_IF_ERROR(Annotate(record.status(), Quote(PathOf("node"))));
  record_ = *std::move(record);
  if (record_.volume() != file.key.volume())
    return Error(EINVAL, Cat(Quote(path_), " belongs to another cluster, ",
                             security::IdText(record_.volume())));
  if (record_.host() != host)
    return Error(EINVAL, Cat(Quote(path_), " belongs to the machine ", Quote(record_.host()),
                             ", not to ", Quote(host)));
  return absl::OkStatus();
}

std::string NodeFolder::PathOf(std::string_view name) const { return Cat(path_, "/", name); }

bool NodeFolder::Has(std::string_view name) const {
  std::error_code ignored;
  return std::filesystem::exists(PathOf(name), ignored);
}

absl::Status NodeFolder::Store(const v1::NodeRecord& record) {
  const std::string body = record.SerializeAsString();
  std::string bytes(kNodeMagic);
  AppendU32(bytes, Crc32c(body));
  KFS_RETURN_IF_ERROR(ReplaceFile(PathOf("node"), bytes + body, 0600));
  record_ = record;
  return absl::OkStatus();
}

absl::Status NodeFolder::Remember(const v1::Layout& layout, bool formed) {
  v1::NodeRecord record = record_;
  *record.mutable_layout() = layout;
  record.set_formed(formed || record_.formed());
  return record.SerializeAsString() == record_.SerializeAsString() ? absl::OkStatus()
                                                                   : Store(record);
}

}  // namespace kestrelfs::node
