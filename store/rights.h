// What a token lets its holder do on a data node.
#ifndef KESTRELFS_STORE_RIGHTS_H_
#define KESTRELFS_STORE_RIGHTS_H_

#include <algorithm>
#include <span>

#include "common/rpc/blob_protocol.h"
#include "common/security/authority.h"

namespace kestrelfs::store {

// For a whole frame. A get is judged blob by blob as well.
inline bool MayUse(const v1::Claims& claims, rpc::BlobVerb verb,
                   std::span<const rpc::FrameItem> items) {
  using enum rpc::BlobVerb;
  if (rpc::Fetches(verb) || verb == kUsage || verb == kShare || verb == kLabel) return true;
  if (verb == kAbout) return claims.admin() || items.empty() || items.front().length == 0;
  if (verb == kProbe || verb == kProbeLinked || verb == kList) return claims.admin();
  if (claims.read_only()) return false;
  if (claims.admin()) return true;
  return (verb == kPut || verb == kDelete) &&
         std::ranges::all_of(
             items, [&](const rpc::FrameItem& item) { return item.id.owner() == claims.uid(); });
}

inline bool MayGet(const security::Authority& authority, const v1::Claims& claims,
                   const rpc::FrameItem& item, std::string_view link = {}) {
  return claims.admin() || item.ticket == authority.Ticket(claims.uid(), item.id, link);
}

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_RIGHTS_H_
