#include "server/stats/tracer.h"

#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs::server {

namespace {

constexpr std::chrono::minutes kRecorderPatience{1};

size_t MemoryOf(const v1::Event& event) {
  return sizeof(event) + 2 * sizeof(v1::Key) + event.key().name().size() +
         event.new_key().name().size();
}

}  // namespace

void Tracer::AddDeparture(KeyView key, const v1::Key* to) {
  if (!recording()) return;
  v1::Event event;
  event.set_kind(to == nullptr ? v1::Event::REMOVE : v1::Event::RENAME);
  rules::SetKey(key, *event.mutable_key());
  if (to != nullptr) *event.mutable_new_key() = *to;
  Add(std::move(event));
}

void Tracer::Add(v1::Event event) {
  event.set_time_ns(clock_.WallNanos());
  const MutexLock lock(mutex_);
  if (!recording()) return;
  if (bytes_ >= kMaxTraceBytes) {
    ++dropped_;
    return;
  }
  bytes_ += MemoryOf(events_.emplace_back(std::move(event)));
}

absl::Status Tracer::Fetch(const v1::TraceOp& op, v1::Trace& trace) {
  if (op.recorder() == 0) return Error(EINVAL, "a trace needs a recorder");
  const MutexLock lock(mutex_);
  if (recording() && recorder_ != op.recorder())
    return Error(EALREADY,
                 "a trace is being recorded already, or was until less than a minute ago");
  recorder_ = op.recorder();
  fetched_ = clock_.Now();
  for (const size_t before = bytes_; !events_.empty() && before - bytes_ < kMessageTargetBytes;
       events_.pop_front()) {
    bytes_ -= MemoryOf(events_.front());
    *trace.add_events() = std::move(events_.front());
  }
  trace.set_more(!events_.empty());
  trace.set_dropped(std::exchange(dropped_, 0));
  if (op.stop()) Stop();
  return absl::OkStatus();
}

void Tracer::Expire() {
  if (!recording()) return;
  const MutexLock lock(mutex_);
  if (clock_.Now() - fetched_ > kRecorderPatience) Stop();
}

void Tracer::Stop() {
  recorder_ = 0;
  events_ = {};
  bytes_ = dropped_ = 0;
}

}  // namespace kestrelfs::server
