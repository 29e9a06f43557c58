#ifndef KESTRELFS_TOOLS_TRANSFER_BUCKET_OBJECT_SOURCE_H_
#define KESTRELFS_TOOLS_TRANSFER_BUCKET_OBJECT_SOURCE_H_

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "tools/transfer/bucket/listing.h"
#include "tools/transfer/bucket/remote_object.h"
#include "tools/transfer/source.h"
#include "tools/transfer/transfer_log.h"

namespace kestrelfs::transfer {

// The objects below a URL, or else the one that it names, in no order. A file's entry has its
// `object`. It refuses each key that is no path in `log`, which must outlive it.
class ObjectSource final : public Source {
 public:
  // ENOENT if there are none. For a mirror, the marker of a directory does not count as one.
  static absl::StatusOr<std::unique_ptr<ObjectSource>> Open(
      std::shared_ptr<s3::BucketClient> bucket, const s3::ObjectUrl& url,
      const ImportOptions& options, TransferLog& log);

  absl::Status ForEach(Visit visit) override;
  TransferProgress Progress(const TransferCounts& done) override;

  // Keys that it has refused, and that no file can thus have come from.
  uint64_t invalid_keys() const { return invalid_keys_; }
  // What all of their URLs start with.
  std::string url() const;
  // One of the first that has bytes. Only before ForEach.
  std::optional<RemoteObject> Sample() const;

 private:
  ObjectSource(std::shared_ptr<s3::BucketClient> bucket, std::string prefix, TransferLog& log);

  absl::Status Add(Listing::Found found, Visit visit);

  const std::shared_ptr<s3::BucketClient> bucket_;
  std::string prefix_;  // What a key loses, to become a name.
  TransferLog& log_;
  const uint32_t mode_;
  uint64_t invalid_keys_ = 0;
  std::unique_ptr<Listing> listing_;  // Null for a single object.
  std::vector<Listing::Found> page_;
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_BUCKET_OBJECT_SOURCE_H_
