// Extended attributes.
#include <sys/xattr.h>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "kestrelfs/client.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/path_error.h"

namespace kestrelfs {

namespace {

// Cut to lengths that are still too long, so that they cannot overflow a message.
std::string BoundedName(std::string_view name) {
  return std::string(name.substr(0, kMaxXattrNameBytes + 1));
}

v1::SetAttrOp::XattrChange& AddXattrChange(libfs::Batch& batch, std::string_view path,
                                           std::string_view name, bool follow_symlinks) {
  v1::SetAttrOp& op = *batch.Add(path).mutable_set_attr();
  op.set_no_follow(!follow_symlinks);
  op.mutable_xattr()->set_name(BoundedName(name));
  return *op.mutable_xattr();
}

}  // namespace

absl::StatusOr<std::string> Client::GetXattr(std::string_view path, std::string_view name,
                                             bool follow_symlinks) const {
  libfs::Batch batch(*context_);
  v1::StatOp& op = *batch.Add(path).mutable_stat();
  op.set_no_follow(!follow_symlinks);
  op.set_xattr(BoundedName(name));
  batch.Run();
  KFS_RETURN_IF_ERROR(batch.status(0));
  if (batch.result(0)->xattrs().empty()) return libfs::About(path, Error(ENODATA));
  return batch.result(0)->xattrs(0).value();
}

absl::StatusOr<std::vector<std::string>> Client::ListXattrs(std::string_view path,
                                                            bool follow_symlinks) const {
  libfs::Batch batch(*context_);
  v1::StatOp& op = *batch.Add(path).mutable_stat();
  op.set_no_follow(!follow_symlinks);
  op.set_list_xattrs(true);
  batch.Run();
  KFS_RETURN_IF_ERROR(batch.status(0));
  std::vector<std::string> names;
  for (const v1::Xattr& xattr : batch.result(0)->xattrs()) names.push_back(xattr.name());
  return names;
}

absl::Status Client::SetXattr(std::string_view path, std::string_view name, std::string_view value,
                              int flags, bool follow_symlinks) const {
  if ((flags & ~(XATTR_CREATE | XATTR_REPLACE)) != 0) return libfs::About(path, Error(EINVAL));
  return libfs::RunOne(*context_, [&](libfs::Batch& batch) {
    v1::SetAttrOp::XattrChange& change = AddXattrChange(batch, path, name, follow_symlinks);
    change.set_value(std::string(value.substr(0, kMaxXattrValueBytes + 1)));
    change.set_must_be_new((flags & XATTR_CREATE) != 0);
    change.set_must_exist((flags & XATTR_REPLACE) != 0);
  });
}

absl::Status Client::RemoveXattr(std::string_view path, std::string_view name,
                                 bool follow_symlinks) const {
  return libfs::RunOne(
      *context_, [&](libfs::Batch& batch) { AddXattrChange(batch, path, name, follow_symlinks); });
}

}  // namespace kestrelfs
