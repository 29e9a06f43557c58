// Changes to an inode that several operations share, by Linux's rules.
#ifndef KESTRELFS_SERVER_OPS_INODE_RULES_H_
#define KESTRELFS_SERVER_OPS_INODE_RULES_H_

#include <cstdint>

#include "absl/status/status.h"
#include "server/ops/op_context.h"

namespace kestrelfs::server::ops {

// Checks that the caller may create at the vacant target, and fills context.inode() with a new
// inode of that type. The operation then completes and inserts it.
absl::Status StartInode(OpContext& context, const Target& target, uint32_t type,
                        const v1::NewMode& mode);

// A client's blob, as it is to be stored. It must have a copy on a data node that is to stay.
absl::StatusOr<v1::Blob> AcceptBlob(const OpContext& context, const v1::Blob& offered);

// The same for the blobs of a clone's source, which keep their shares.
absl::Status AcceptLent(const OpContext& context, v1::Content& content);

// Checks that the caller may create at the vacant target, and makes context.inode() a new inode
// with the source's attributes and content. The operation then inserts it.
absl::Status StartClone(OpContext& context, const Target& target, v1::Inode source);

// ENXIO for a FIFO, a socket or a device, which only a kernel can open.
absl::Status CheckNotSpecial(const v1::Inode& inode);

absl::Status SetContentTag(const std::string& tag, v1::Inode& inode);

// Notes that the file's bytes have changed.
void MarkWritten(OpContext& context);

// Changes the size of context.inode(), and discards the blobs past it.
absl::Status Resize(OpContext& context, uint64_t size);

// Applies all of `change` but the size to context.inode().
absl::Status ChangeAttributes(OpContext& context, const v1::SetAttrOp& change);

}  // namespace kestrelfs::server::ops

#endif  // KESTRELFS_SERVER_OPS_INODE_RULES_H_
