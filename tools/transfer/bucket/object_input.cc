#include "tools/transfer/bucket/object_input.h"

#include <algorithm>
#include <utility>

#include "common/base/limits.h"
#include "common/base/strings.h"

namespace kestrelfs::transfer {

namespace {

constexpr size_t kSmallestWindow = 16 * kKiB;
constexpr size_t kLargestWindow = 4 * kMiB;
// Reading through this much takes less time than another round trip to a bucket.
constexpr size_t kNearBytes = 512 * kKiB;

}  // namespace

ObjectInput::ObjectInput(std::shared_ptr<const RemoteObject> object, size_t ahead, bool whole)
    : object_(std::move(object)),
      name_(Quote(object_->url())),
      ahead_(ahead),
      next_bytes_(whole ? kLargestWindow : kSmallestWindow) {}

absl::Status ObjectInput::Open() {
  return size() == 0 ? Error(EBADMSG, Cat(name_, " is empty")) : At(0).status();
}

absl::StatusOr<std::string> ObjectInput::MoveWindow(uint64_t offset) {
  const uint64_t end = window_start_ + window_.size();
  const bool near = offset >= end && offset - end < kNearBytes;
  if (!near) {
    coming_ = nullptr;
    next_bytes_ = kSmallestWindow;
  }
  if (next_bytes_ < kLargestWindow) {
    window_start_ = offset;
    const size_t bytes = std::exchange(next_bytes_, 2 * next_bytes_);
    return object_->Read(offset, std::min<uint64_t>(bytes, size() - offset));
  }
  if (coming_ == nullptr) coming_ = std::make_unique<decltype(coming_)::element_type>();
  window_start_ = end;
  for (uint64_t at = end + coming_->size() * kLargestWindow;
       coming_->size() <= ahead_ && at < size(); at += kLargestWindow) {
    coming_->Push([object = object_, at] {
      return object->Read(at, std::min<uint64_t>(kLargestWindow, object->version.size - at));
    });
  }
  return coming_->Pop();
}

absl::StatusOr<std::string_view> ObjectInput::At(uint64_t offset) {
  KFS_RETURN_IF_ERROR(failure_);
  if (offset >= size()) return std::string_view();
  if (offset < window_start_ || offset - window_start_ >= window_.size()) {
    absl::StatusOr<std::string> window = MoveWindow(offset);
    failure_ = window.status();
    KFS_ASSIGN_OR_RETURN(window_, std::move(window));
  }
  return std::string_view(window_).substr(offset - window_start_);
}

Reader ObjectInput::AsReader() {
  return
      [this, rest = std::string_view()](std::span<char> buffer) mutable -> absl::StatusOr<size_t> {
        size_t done = 0;
        while (done < buffer.size()) {
          if (rest.empty()) {
            KFS_ASSIGN_OR_RETURN(rest, Next());
            if (rest.empty()) break;
          }
          const size_t count = rest.copy(buffer.data() + done, buffer.size() - done);
          rest.remove_prefix(count);
          done += count;
        }
        return done;
      };
}

}  // namespace kestrelfs::transfer
