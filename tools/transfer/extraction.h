// Archives as sources, and turning many of them into directories.
#ifndef KESTRELFS_TOOLS_TRANSFER_EXTRACTION_H_
#define KESTRELFS_TOOLS_TRANSFER_EXTRACTION_H_

#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "tools/transfer/bucket/remote_object.h"
#include "tools/transfer/source.h"
#include "tools/transfer/transfer_log.h"

namespace kestrelfs::transfer {

// A tar or a zip, in a local file or in an object.
struct Shard {
  std::string name() const { return object == nullptr ? local_path : object->url(); }

  std::string directory;  // Below the destination.
  uint64_t size = 0;
  std::string local_path;
  std::shared_ptr<const RemoteObject> object;
};

// The path without its suffix, if that is one of a tar or a zip.
std::optional<std::string> WithoutArchiveSuffix(std::string_view path);

// A shard's source, with what that reads from. It is for one thread.
class OpenShard {
 public:
  static absl::StatusOr<std::unique_ptr<OpenShard>> Open(const Shard& shard,
                                                         const ImportOptions& options);

  Source& source() { return *source_; }
  const std::string& name() const { return input_->name(); }
  // After the source has been read.
  void WarnOfNames(TransferLog& log) const;

 private:
  OpenShard() = default;

  std::unique_ptr<NameDecoder> names_;
  std::unique_ptr<Input> input_;
  std::unique_ptr<Source> source_;
};

// Gives each shard its directory, whose parent must exist, several at a time. One that cannot be
// read is refused in `log`. `on_progress` may be null, and runs on the calling thread.
absl::StatusOr<TransferCounts> ExtractShards(
    const Client& client, const std::string& top, std::span<const Shard> shards,
    const ImportOptions& options, TransferLog& log,
    const std::function<void(const TransferProgress&)>& on_progress);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_EXTRACTION_H_
