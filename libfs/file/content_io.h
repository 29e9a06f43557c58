// Between a file's bytes and the blobs that hold them.
#ifndef KESTRELFS_LIBFS_FILE_CONTENT_IO_H_
#define KESTRELFS_LIBFS_FILE_CONTENT_IO_H_

#include <cstdint>
#include <span>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "libfs/transport/transport.h"

namespace kestrelfs::libfs {

// Starts a read of `buffer.size()` bytes at `offset`. Fills in what the head and the holes give,
// and appends jobs for the rest.
absl::Status PlanRead(const v1::Content& content, uint64_t offset, std::span<char> buffer,
                      std::vector<rpc::BlobJob>& jobs);

// Cuts `data` into new blobs, appends their extents from `offset` on, and appends the jobs that
// store them.
void PlanWrite(Transport& transport, std::string_view data, uint64_t offset, v1::Content& content,
               std::vector<rpc::BlobJob>& jobs);

absl::Status FirstFailure(std::span<const rpc::BlobJob> jobs);

// As Batch::Outage.
absl::Status OutageOf(std::span<const rpc::BlobJob> jobs);

// Plans and transfers at once. A read fails with ENOENT if a blob is gone.
absl::Status ReadContent(Transport& transport, const v1::Content& content, uint64_t offset,
                         std::span<char> buffer);
absl::Status StoreBlobs(Transport& transport, std::string_view data, uint64_t offset,
                        v1::Content& content);

// Deletes blobs that were stored for a change that surely did not happen, if that is easy.
void AbandonBlobs(Transport& transport, std::span<const v1::Content* const> contents);

// For a blob that is gone although the file still names it.
absl::Status MissingBlob();

// As lseek with SEEK_DATA or SEEK_HOLE.
absl::StatusOr<uint64_t> FindDataOrHole(const v1::Inode& inode, uint64_t offset, bool data);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_CONTENT_IO_H_
