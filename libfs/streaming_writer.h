#ifndef KESTRELFS_LIBFS_STREAMING_WRITER_H_
#define KESTRELFS_LIBFS_STREAMING_WRITER_H_

#include <memory>
#include <string_view>

#include "kestrelfs/atomic_writer.h"
#include "kestrelfs/types.h"
#include "libfs/namespace/context.h"
#include "libfs/upload.h"

namespace kestrelfs::libfs {

// Sends nothing yet, so a bad path shows only at the Commit.
absl::StatusOr<std::unique_ptr<AtomicWriter>> MakeStreamingWriter(
    std::shared_ptr<const Context> context, std::string_view path, const WriteOptions& options,
    OldFile old_file);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_STREAMING_WRITER_H_
