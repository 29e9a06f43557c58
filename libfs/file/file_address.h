#ifndef KESTRELFS_LIBFS_FILE_FILE_ADDRESS_H_
#define KESTRELFS_LIBFS_FILE_FILE_ADDRESS_H_

#include <optional>

#include "common/base/interrupt.h"
#include "common/base/time.h"
#include "libfs/transport/transport.h"

namespace kestrelfs::libfs {

// How to reach an open file at its MNode, and as whom. Call changes it, so each thread needs a lock
// or a copy of its own.
struct FileAddress {
  uint64_t inode_id = 0;
  v1::Key key;  // Call updates it when the file has been renamed.
  v1::Grants grants;
  v1::Credentials credentials;

  void Describe(v1::Handle& handle) const {
    *handle.mutable_key() = key;
    handle.set_inode_id(inode_id);
    if (grants.reach() != 0) *handle.mutable_grants() = grants;
  }

  rpc::ResultPtr Call(Transport& transport, v1::Op& op,
                      std::optional<Duration> patience = std::nullopt) {
    const InterruptScope::Locked locked;
    *op.mutable_credentials() = credentials;
    Describe(*op.mutable_handle());
    Request request{.op = &op};
    transport.Execute({&request, 1}, patience);
    key = op.handle().key();
    return request.result;
  }
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_FILE_ADDRESS_H_
