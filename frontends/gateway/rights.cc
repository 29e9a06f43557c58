#include "frontends/gateway/rights.h"

#include "common/rules/access.h"
#include "common/rules/acl.h"
#include "frontends/gateway/names.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

namespace {

Node PlainNode(const FileInfo& info) { return {info.inode, info.mode, info.uid, info.gid}; }

// `victim` is what has the name now, or null.
absl::Status CheckMayChangeName(const Client& client, const FileInfo& directory,
                                const FileInfo* victim) {
  const Credentials user = client.user();
  const Caller caller{user.uid, user.gid, user.groups};
  Node node = PlainNode(directory);
  if (directory.has_xattrs && !caller.is_root()) {
    const absl::StatusOr<std::string> acl = client.At(*directory.ref)->GetXattr("", kAccessAclName);
    if (acl.ok()) node.acls = std::make_shared<Acls>(Acls{*acl});
    // A directory that has just been pruned or moved is judged by its mode.
    const int error = ErrnoOf(acl.status());
    if (error != ENODATA && error != ENOENT && error != ESTALE) KFS_RETURN_IF_ERROR(acl.status());
  }
  return victim == nullptr ? CheckCreate(caller, node)
                           : CheckDelete(caller, node, PlainNode(*victim), victim->is_directory());
}

}  // namespace

absl::Status CheckMayWrite(const Client& client, const std::string& bucket, std::string_view key) {
  KFS_ASSIGN_OR_RETURN(const std::string path, ObjectPath(bucket, key));
  std::vector<std::string> paths;  // From the bucket down to the object.
  for (size_t end = bucket.size(); end != std::string::npos; end = path.find('/', end + 1))
    paths.push_back(path.substr(0, end));
  paths.push_back(path);
  const std::vector<absl::StatusOr<FileInfo>> infos =
      client.StatMany(paths, {.follow_symlinks = false});
  size_t depth = 0;  // Of the first name that the write would make or replace.
  while (depth + 1 < paths.size() && infos[depth].ok() && infos[depth]->is_directory()) ++depth;
  if (!IsAbsent(infos[depth].status())) KFS_RETURN_IF_ERROR(infos[depth].status());
  if (depth == 0) return NoSuchBucket(bucket);
  return CheckMayChangeName(client, *infos[depth - 1],
                            infos[depth].ok() ? &*infos[depth] : nullptr);
}

absl::Status CheckMayRemoveBucket(const Client& client, const std::string& bucket) {
  KFS_ASSIGN_OR_RETURN(const FileInfo info, StatBucket(client, bucket));
  KFS_ASSIGN_OR_RETURN(const FileInfo root, client.Lstat("/"));
  return CheckMayChangeName(client, root, &info);
}

}  // namespace kestrelfs::gateway
