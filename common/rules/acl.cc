#include "common/rules/acl.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#include <array>
#include <bit>
#include <cstring>

#include "common/base/status.h"

namespace kestrelfs {

namespace {

constexpr size_t kAclHeaderBytes = sizeof(posix_acl_xattr_header);
constexpr size_t kAclEntryBytes = sizeof(posix_acl_xattr_entry);

struct AclEntry {
  int tag;
  int permissions;
  uint32_t id;
};

size_t CountEntries(std::string_view acl) {
  return (acl.size() - kAclHeaderBytes) / kAclEntryBytes;
}

AclEntry EntryAt(std::string_view acl, size_t index) {
  posix_acl_xattr_entry raw;
  std::memcpy(&raw, acl.data() + kAclHeaderBytes + index * kAclEntryBytes, sizeof raw);
  return {le16toh(raw.e_tag), le16toh(raw.e_perm), le32toh(raw.e_id)};
}

// The entries that the owner's, the group's and the others' bits of the mode stand for. The
// last but one is the mask, or the owning group if there is none.
std::array<size_t, 3> ModeEntries(std::string_view acl) {
  return {0, CountEntries(acl) - 2, CountEntries(acl) - 1};
}

}  // namespace

absl::Status CheckAcl(std::string_view acl) {
  absl::Status malformed = Error(EINVAL, "the ACL is malformed");
  if (acl.size() < kAclHeaderBytes || (acl.size() - kAclHeaderBytes) % kAclEntryBytes != 0)
    return malformed;
  if (!acl.starts_with(std::string_view("\2\0\0\0", kAclHeaderBytes))) return Error(EOPNOTSUPP);
  // The tags are single bits, which grow in the order that the entries must have.
  constexpr int kNamed = ACL_USER | ACL_GROUP;
  constexpr int kRequired = ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER;
  int seen = 0;
  int previous = 0;
  for (size_t i = 0; i < CountEntries(acl); ++i) {
    const auto [tag, permissions, id] = EntryAt(acl, i);
    const bool named = (tag & kNamed) != 0;
    if (!std::has_single_bit(static_cast<unsigned>(tag)) || tag > ACL_OTHER || permissions > 7 ||
        tag < previous || (tag == previous && !named) || (named && id == UINT32_MAX)) {
      return malformed;
    }
    seen |= previous = tag;
  }
  const bool lacks_mask = (seen & kNamed) != 0 && (seen & ACL_MASK) == 0;
  return (seen & kRequired) != kRequired || lacks_mask ? malformed : absl::OkStatus();
}

bool IsMinimalAcl(std::string_view acl) { return CountEntries(acl) == 3; }

uint32_t ModeOfAcl(std::string_view acl) {
  uint32_t mode = 0;
  for (const size_t index : ModeEntries(acl)) mode = mode << 3 | EntryAt(acl, index).permissions;
  return mode;
}

std::string AclWithMode(std::string_view acl, uint32_t mode) {
  std::string changed(acl);
  int shift = 9;
  for (const size_t index : ModeEntries(acl)) {
    shift -= 3;
    changed[kAclHeaderBytes + index * kAclEntryBytes + offsetof(posix_acl_xattr_entry, e_perm)] =
        static_cast<char>(mode >> shift & 7);
  }
  return changed;
}

std::vector<uint32_t> GroupsInAcl(std::string_view acl) {
  std::vector<uint32_t> groups;
  for (size_t i = 0; i < CountEntries(acl); ++i) {
    if (const AclEntry entry = EntryAt(acl, i); entry.tag == ACL_GROUP) groups.push_back(entry.id);
  }
  return groups;
}

bool AclAllows(std::string_view acl, const Caller& caller, uint32_t gid, int wanted) {
  const auto [owner, mask, others] = ModeEntries(acl);
  auto grants = [&](size_t index) { return (EntryAt(acl, index).permissions & wanted) == wanted; };
  bool in_a_group = false;
  for (size_t i = owner + 1; i < others; ++i) {
    const AclEntry entry = EntryAt(acl, i);
    if (entry.tag == ACL_USER && entry.id == caller.uid) return grants(i) && grants(mask);
    if ((entry.tag == ACL_GROUP_OBJ && caller.InGroup(gid)) ||
        (entry.tag == ACL_GROUP && caller.InGroup(entry.id))) {
      if (grants(i)) return grants(mask);
      in_a_group = true;
    }
  }
  return !in_a_group && grants(others);
}

}  // namespace kestrelfs
