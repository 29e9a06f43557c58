#include "libfs/streaming_writer.h"

#include <array>
#include <optional>
#include <string>
#include <utility>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/threads/fork.h"
#include "libfs/file/background.h"
#include "libfs/file/cleanup_scope.h"
#include "libfs/file/content_io.h"
#include "libfs/namespace/path_error.h"

namespace kestrelfs::libfs {

namespace {

// The AtomicWriter, which its caller owns and uses from one thread at a time. It stores each full
// buffer as blobs on a thread of its own, and names them all at the Commit. In a forked child every
// call fails, and the destructor leaves the parent's thread and blobs alone.
class StreamingWriter final : public AtomicWriter {
 public:
  StreamingWriter(std::shared_ptr<const Context> context, Transport& transport,
                  std::string_view path, const WriteOptions& options, OldFile old_file)
      : context_(std::move(context)),
        transport_(transport),
        path_(path),
        options_(options),
        old_file_(old_file) {}

  ~StreamingWriter() override {
    if (generation_ != ForkGeneration()) {
      std::construct_at(&sender_);  // The thread and the blobs are the parent's.
      std::construct_at(&in_flight_);
      return;
    }
    if (sender_) {
      const CleanupScope brief;  // An upload that is cut off could arrive after its deletion.
      sender_->AwaitEnd();
    }
    AbandonBlobs(transport_, std::array<const v1::Content*, 1>{&stored_});
  }

  absl::Status Write(std::string_view data) override {
    KFS_RETURN_IF_ERROR(Check());
    while (!data.empty() && status_.ok()) {
      if (filling_.size() == kMaxWriteBackBytes) status_ = Send();
      const std::string_view part = data.substr(0, kMaxWriteBackBytes - filling_.size());
      if (filling_.size() + part.size() > kMiB) filling_.reserve(kMaxWriteBackBytes);
      filling_ += part;
      data.remove_prefix(part.size());
    }
    return Check();
  }

  absl::Status Commit() override {
    KFS_RETURN_IF_ERROR(Check());
    status_ = Error(EBADF, "the writer has already finished");
    if (offset_ == 0) {
      std::vector<absl::Status> statuses;
      const absl::Status outage = WriteWindow(
          *context_, std::array{WriteItem{path_, filling_, options_}}, statuses, old_file_);
      return statuses.empty() ? About(path_, outage) : statuses.front();
    }
    KFS_RETURN_IF_ERROR(About(path_, Send()));
    KFS_RETURN_IF_ERROR(About(path_, sender_->Get()));
    // From here on the blobs may have a name, so only Publish may give them up.
    Upload upload{path_, &options_, std::exchange(stored_, {}), old_file_};
    Publish(*context_, transport_, {&upload, 1}).IgnoreError();  // An outage is in the status too.
    in_flight_.reset();
    return About(path_, upload.status);
  }

 private:
  absl::Status Check() const {
    if (generation_ == ForkGeneration()) return About(path_, status_);
    return About(path_, Error(EBADF, "the writer belongs to the parent process"));
  }

  // One buffer is sent while the other fills.
  absl::Status Send() {
    if (InterruptScope::Poll()) return Error(EINTR);
    if (sender_) KFS_RETURN_IF_ERROR(sender_->Get());
    if (static_cast<size_t>(stored_.extents_size()) >= kMaxExtents) return Error(EFBIG);
    if (!in_flight_) in_flight_.emplace(transport_.writes());
    sending_.swap(filling_);
    filling_.clear();
    sender_.emplace(
        [this, offset = offset_] { return StoreBlobs(transport_, sending_, offset, stored_); });
    offset_ += sending_.size();
    return absl::OkStatus();
  }

  const std::shared_ptr<const Context> context_;
  Transport& transport_;
  const std::string path_;
  const WriteOptions options_;
  const OldFile old_file_;
  const uint32_t generation_ = ForkGeneration();
  absl::Status status_;
  std::optional<WritesInFlight::Entry> in_flight_;
  uint64_t offset_ = 0;
  std::string filling_;
  // These two are the sender's while it runs.
  std::string sending_;
  v1::Content stored_;
  std::optional<BackgroundTask<absl::Status>> sender_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<AtomicWriter>> MakeStreamingWriter(
    std::shared_ptr<const Context> context, std::string_view path, const WriteOptions& options,
    OldFile old_file) {
  KFS_ASSIGN_OR_RETURN(Session * session, context->session());
  return std::make_unique<StreamingWriter>(std::move(context), session->transport(), path, options,
                                           old_file);
}

}  // namespace kestrelfs::libfs
