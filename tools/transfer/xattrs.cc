#include "tools/transfer/xattrs.h"

#include <linux/limits.h>
#include <sys/xattr.h>

#include <memory>

#include "absl/strings/str_split.h"
#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rules/acl.h"

namespace kestrelfs::transfer {

namespace {

absl::Status AboutXattr(const Xattr& xattr, const absl::Status& cause) {
  return Annotate(cause, Cat("the extended attribute ", Quote(xattr.name)));
}

absl::Status CheckStorable(const Xattr& xattr, uint32_t mode, bool is_root) {
  const std::string& name = xattr.name;
  if (name.size() > kMaxXattrNameBytes || xattr.value.size() > kMaxXattrValueBytes)
    return Error(E2BIG, "it is too large");
  const bool is_acl = name == kAccessAclName || name == kDefaultAclName;
  const bool is_user = name.starts_with("user.") && name != "user.";
  const bool is_trusted = name.starts_with("trusted.") && name != "trusted.";
  if ((!is_acl && !is_user && !is_trusted) || name.find('\0') != std::string::npos)
    return Error(EOPNOTSUPP, "only user.*, trusted.* and POSIX ACLs are supported");
  if (is_trusted) return is_root ? absl::OkStatus() : Error(EPERM, "only root may set it");
  if (S_ISLNK(mode) || (name == kDefaultAclName && !S_ISDIR(mode)))
    return Error(EPERM, "a file of this type cannot have it");
  if (!is_acl) return absl::OkStatus();
  return xattr.value.size() > kMaxAclBytes ? Error(E2BIG, "it is too large")
                                           : CheckAcl(xattr.value);
}

}  // namespace

bool IsAccessAcl(const Xattr& xattr) { return xattr.name == kAccessAclName; }

bool HasDefaultAcl(const Entry& entry) {
  return std::ranges::count(entry.xattrs, kDefaultAclName, &Xattr::name) > 0;
}

void RuleOutInheritedAcls(Entry& entry) {
  if (S_ISLNK(entry.mode)) return;
  if (std::ranges::none_of(entry.xattrs, IsAccessAcl))
    entry.xattrs.push_back({std::string(kAccessAclName)});
  if (S_ISDIR(entry.mode) && !HasDefaultAcl(entry))
    entry.xattrs.push_back({std::string(kDefaultAclName)});
}

bool IsEmptyAcl(const Xattr& xattr) {
  return xattr.value.empty() && (IsAccessAcl(xattr) || xattr.name == kDefaultAclName);
}

size_t BytesOf(std::span<const Xattr> xattrs) {
  size_t bytes = 0;
  for (const Xattr& xattr : xattrs) bytes += xattr.name.size() + xattr.value.size();
  return bytes;
}

absl::StatusOr<std::vector<Xattr>> ReadLocalXattrs(const std::string& path) {
  std::vector<Xattr> xattrs;
  const ssize_t needed = llistxattr(path.c_str(), nullptr, 0);
  if (needed == 0 || (needed < 0 && errno == EOPNOTSUPP)) return xattrs;
  const auto names = std::make_unique_for_overwrite<char[]>(XATTR_LIST_MAX);
  const ssize_t listed = llistxattr(path.c_str(), names.get(), XATTR_LIST_MAX);
  if (listed < 0) return Error(errno);
  const auto value = std::make_unique_for_overwrite<char[]>(XATTR_SIZE_MAX);
  for (const absl::string_view part :
       absl::StrSplit(absl::string_view(names.get(), listed), '\0', absl::SkipEmpty())) {
    std::string name(part);
    const ssize_t size = lgetxattr(path.c_str(), name.c_str(), value.get(), XATTR_SIZE_MAX);
    if (size >= 0) {
      xattrs.push_back({std::move(name), std::string(value.get(), size)});
    } else if (errno != ENODATA && errno != EACCES && errno != EPERM && errno != EOPNOTSUPP) {
      return Error(errno);
    }
  }
  return xattrs;
}

absl::Status WriteLocalXattrs(const std::string& path, std::span<const Xattr> xattrs) {
  absl::Status failure;
  for (const bool last : {false, true}) {
    for (const Xattr& xattr : xattrs) {
      if (IsAccessAcl(xattr) != last) continue;
      const auto& [name, value] = xattr;
      if (IsEmptyAcl(xattr)) {
        lremovexattr(path.c_str(), name.c_str());  // It fails where there is none.
      } else if (lsetxattr(path.c_str(), name.c_str(), value.data(), value.size(), 0) != 0) {
        failure.Update(AboutXattr(xattr, Error(errno)));
      }
    }
  }
  return failure;
}

absl::Status DropUnstorableXattrs(Entry& entry, bool is_root) {
  absl::Status failure;
  size_t bytes = 0;
  size_t count = 0;
  for (Xattr& xattr : std::exchange(entry.xattrs, {})) {
    // On some machines every file has this label, which is the machine's and not the file's.
    if (xattr.name == "security.selinux") continue;
    absl::Status status = CheckStorable(xattr, entry.mode, is_root);
    if (status.ok() && !xattr.name.starts_with("system.")) {
      const size_t more = BytesOf({&xattr, 1});
      if (count == kMaxXattrs || bytes + more > kMaxXattrBytes) {
        status = Error(ENOSPC, "the file has no room for more");
      } else {
        bytes += more;
        ++count;
      }
    }
    failure.Update(AboutXattr(xattr, status));
    if (status.ok()) entry.xattrs.push_back(std::move(xattr));
  }
  return failure;
}

absl::Status StoreXattrs(const libfs::TreeClient& tree, std::span<const std::string> paths,
                         std::span<const std::span<const Xattr>> xattrs) {
  for (const bool last : {false, true}) {
    std::vector<std::string> owners;
    std::vector<const Xattr*> chosen;
    for (size_t i = 0; i < paths.size(); ++i) {
      for (const Xattr& xattr : xattrs[i]) {
        if (IsAccessAcl(xattr) != last) continue;
        owners.push_back(paths[i]);
        chosen.push_back(&xattr);
      }
    }
    KFS_RETURN_IF_ERROR(FirstFailure(tree.SetXattrMany(owners, chosen)));
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::transfer
