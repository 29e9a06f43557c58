#include "common/rpc/grpc_stream.h"

#include <algorithm>
#include <atomic>
#include <boost/asio/io_context.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <deque>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/grpc_call.h"

namespace kestrelfs::rpc {

namespace {

// A stream is looked after at its deadlines, and between them the more rarely the longer its server
// has been silent. A crowd that waits for a busy server thus adds little to the load.
constexpr std::chrono::milliseconds kShortestSweep{100};
constexpr std::chrono::seconds kLongestSweep{1};
constexpr int kSweepsPerSilence = 8;
// Deadlines this close together are met by one sweep.
constexpr std::chrono::milliseconds kDeadlineSlack{20};
// A connection that is silent this long, while calls time out on it, is replaced.
constexpr std::chrono::seconds kSilenceLimit{5};
constexpr std::chrono::milliseconds kStallInterval{500};
constexpr std::chrono::seconds kIdleLimit{1};
constexpr size_t kDelivered = SIZE_MAX;

// Operations of one Send that fit one message. A tag is the batch's id and a position in it.
struct OpBatch {
  uint64_t id = 0;
  std::string bytes;
  std::vector<size_t> indices;
  size_t delivered = 0;
  std::shared_ptr<ResultSink> sink;
  Instant deadline;
};

// Its channel shares in owning it with the handlers that it has posted. Callers only encode and
// queue; all else happens on the context's thread.
class GrpcStream final : public Stream,
                         public GrpcCall::Listener,
                         public std::enable_shared_from_this<GrpcStream> {
 public:
  GrpcStream(boost::asio::io_context& context, Target target, size_t max_ops)
      : context_(context),
        target_(std::move(target)),
        max_ops_(max_ops),
        timer_(context),
        idle_timer_(context) {
    v1::Request header;
    header.set_protocol(kProtocol);
    if (target_.volume) header.set_volume(*target_.volume);
    if (target_.group) header.set_group(*target_.group);
    header_ = header.SerializeAsString();
  }

  void Add(std::span<const IndexedOp> ops, const std::shared_ptr<ResultSink>& sink,
           Instant deadline, std::optional<uint32_t> group) override {
    std::string tail;
    if (group && !target_.group) AppendVarintField(v1::Op::kGroupFieldNumber, *group, tail);
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - Now());
    AppendVarintField(v1::Op::kTimeoutMsFieldNumber, std::max<int64_t>(left.count(), 1), tail);
    const size_t shared_tail = tail.size();
    while (!ops.empty()) {
      OpBatch batch{.id = next_batch_++, .sink = sink, .deadline = deadline};
      while (!ops.empty() && batch.indices.size() < kMaxOpsPerMessage &&
             batch.bytes.size() < kMessageTargetBytes) {
        tail.resize(shared_tail);
        AppendVarintField(v1::Op::kTagFieldNumber,
                          batch.id * kMaxOpsPerMessage + batch.indices.size(), tail);
        AppendAsFirstField(*ops.front().op, tail, batch.bytes);
        batch.indices.push_back(ops.front().index);
        ops = ops.subspan(1);
      }
      Enqueue(std::move(batch));
      if (!ops.empty()) Flush();
    }
  }

  void Flush() override {
    if (wake_posted_.exchange(true)) return;
    boost::asio::post(context_, [stream = shared_from_this()] { stream->Wake(); });
  }

  void Reconnect() override {
    boost::asio::post(context_,
                      [stream = shared_from_this()] { stream->OnEnd(Error(ECONNABORTED)); });
  }

  void Close() override {
    boost::asio::post(context_, [stream = shared_from_this()] {
      stream->closed_ = true;
      stream->Wake();
    });
  }

  const std::string& address() const override { return target_.address; }
  uint64_t map_version() const override { return map_version_; }
  bool busy() const override {
    const Instant until = busy_until_;
    return until != Instant() && Now() < until;
  }

 private:
  void Enqueue(OpBatch batch) {
    unanswered_ += batch.indices.size();
    if (batch.bytes.size() + header_.size() > kMaxMessageBytes) {
      return Fail(batch, Error(EMSGSIZE), v1::Result::FINAL);
    }
    MutexLock lock(mutex_);
    if (unanswered_ > max_ops_ || queued_bytes_ > kMaxChannelBytes) {
      lock.Unlock();
      return Fail(batch, Error(EBUSY, "too many operations are in flight"), v1::Result::RETRY);
    }
    queued_bytes_ += batch.bytes.size();
    first_deadline_ = std::min(first_deadline_, batch.deadline);
    queue_.push_back(std::move(batch));
  }

  // The rest runs on the loop's thread.

  void Wake() {
    wake_posted_ = false;
    if (closed_) return OnEnd(Error(ECONNRESET, "the server has moved"));
    if (!sweep_armed_) waiting_since_ = stall_noted_ = Now();
    ArmSweep();
    {
      const MutexLock lock(mutex_);
      if (queue_.empty()) return;
    }
    if (call_ == nullptr) {
      heard_ = Now();
      call_ = GrpcCall::Start(context_, target_.address, std::string(target_.method),
                              target_.credentials, *this);
    }
    std::shared_ptr(call_)->Pump();
  }

  bool NextMessage(std::string& out) override {
    const MutexLock lock(mutex_);
    size_t ops = 0;
    for (; !queue_.empty(); queue_.pop_front()) {
      OpBatch& batch = queue_.front();
      if (ops > 0 && (ops + batch.indices.size() > kMaxOpsPerMessage ||
                      out.size() + batch.bytes.size() > kMessageTargetBytes)) {
        break;
      }
      ops += batch.indices.size();
      queued_bytes_ -= batch.bytes.size();
      out += std::exchange(batch.bytes, {});
      const uint64_t id = batch.id;
      sent_.emplace(id, std::move(batch));
    }
    if (ops > 0) out += header_;
    return ops > 0;
  }

  absl::Status OnMessage(std::string_view message) override {
    const std::shared_ptr<const v1::Reply> reply = ParseShared<v1::Reply>(message);
    if (reply == nullptr) return Error(EPROTO, "a malformed reply");
    heard_ = Now();
    map_version_ = reply->map_version();
    if (reply->busy()) busy_until_ = heard_ + std::chrono::seconds(1);
    std::vector<std::shared_ptr<ResultSink>> sinks;
    for (const v1::Result& result : reply->results()) {
      const auto found = sent_.find(result.tag() / kMaxOpsPerMessage);
      if (found == sent_.end()) continue;  // Its deadline has passed.
      OpBatch& batch = found->second;
      const size_t position = result.tag() % kMaxOpsPerMessage;
      if (position >= batch.indices.size() || batch.indices[position] == kDelivered) continue;
      if (sinks.empty() || sinks.back() != batch.sink) sinks.push_back(batch.sink);
      --unanswered_;
      batch.sink->Deliver(std::exchange(batch.indices[position], kDelivered), {reply, &result});
      if (++batch.delivered == batch.indices.size()) sent_.erase(found);
    }
    for (const auto& sink : sinks) sink->Flush();
    return absl::OkStatus();
  }

  void OnEnd(const absl::Status& cause) override {
    if (call_ != nullptr) std::exchange(call_, nullptr)->Abandon();
    // A server of another volume at a known address is gone again soon, or the map changes.
    const uint64_t refuser = target_.credentials->refused_by;
    const bool stranger = ErrorNumber(cause) == EACCES && target_.volume && refuser != 0 &&
                          refuser != *target_.volume;
    FailUntil(Instant::max(),
              stranger ? Error(ECONNRESET, "another server now has this address") : cause);
  }

  void ArmSweep() {
    MutexLock lock(mutex_);
    const Instant due = first_deadline_;
    lock.Unlock();
    if (std::exchange(sweep_armed_, true) && timer_.expiry() - kDeadlineSlack <= due) return;
    const Duration pause = std::clamp<Duration>(SilentPause(), kShortestSweep, kLongestSweep);
    timer_.expires_at(std::min(Now() + pause, std::max(due, Now() + kDeadlineSlack)));
    timer_.async_wait([stream = shared_from_this()](boost::system::error_code error) {
      if (!error) stream->Sweep();
    });
  }

  Duration SilentPause() const {
    return (Now() - std::max(heard_, waiting_since_)) / kSweepsPerSilence;
  }

  void Sweep() {
    sweep_armed_ = false;
    const absl::Status timeout = Error(ETIMEDOUT, "no answer in time");
    if (FailUntil(Now(), timeout) && Now() - heard_ > kSilenceLimit) OnEnd(timeout);
    if (unanswered_ > 0 && call_ != nullptr) std::shared_ptr(call_)->CheckAlive(waiting_since_);
    if (unanswered_ == 0) return HangUpLater();
    ArmSweep();
    const Duration patience = std::max<Duration>(kStallInterval, SilentPause());
    if (!target_.on_stall || Now() - std::max(heard_, stall_noted_) < patience) return;
    stall_noted_ = Now();
    target_.on_stall();
  }

  void HangUpLater() {
    if (!target_.only_when_used || call_ == nullptr) return;
    idle_timer_.expires_after(kIdleLimit);
    idle_timer_.async_wait([stream = shared_from_this()](boost::system::error_code error) {
      if (!error && !stream->sweep_armed_ && stream->unanswered_ == 0 && stream->call_ != nullptr)
        std::exchange(stream->call_, nullptr)->Abandon();
    });
  }

  // Fails the batches that are due by `limit`, and returns whether there were any.
  bool FailUntil(Instant limit, const absl::Status& cause) {
    std::vector<OpBatch> unsent;
    std::vector<OpBatch> sent;
    Instant first_kept = Instant::max();
    for (auto next = sent_.begin(); next != sent_.end();) {
      const auto current = next++;
      if (current->second.deadline <= limit) {
        sent.push_back(std::move(sent_.extract(current).mapped()));
      } else {
        first_kept = std::min(first_kept, current->second.deadline);
      }
    }
    {
      const MutexLock lock(mutex_);
      first_deadline_ = first_kept;
      for (OpBatch& batch : std::exchange(queue_, {})) {
        if (batch.deadline > limit) {
          first_deadline_ = std::min(first_deadline_, batch.deadline);
          queue_.push_back(std::move(batch));
        } else {
          queued_bytes_ -= batch.bytes.size();
          unsent.push_back(std::move(batch));
        }
      }
    }
    const bool refused = ErrorNumber(cause) == EACCES;
    for (const OpBatch& batch : unsent)
      Fail(batch, cause, refused ? v1::Result::FINAL : v1::Result::RETRY);
    // A full server has read nothing.
    const auto advice = ErrorNumber(cause) == EUSERS ? v1::Result::RETRY : v1::Result::UNSURE;
    for (const OpBatch& batch : sent) Fail(batch, cause, refused ? v1::Result::FINAL : advice);
    return !unsent.empty() || !sent.empty();
  }

  void Fail(const OpBatch& batch, const absl::Status& cause, v1::Result::Advice advice) {
    const ResultPtr result = SharedFailure(Annotate(cause, Printable(target_.address)), advice);
    unanswered_ -= batch.indices.size() - batch.delivered;
    for (const size_t index : batch.indices) {
      if (index != kDelivered) batch.sink->Deliver(index, result);
    }
    batch.sink->Flush();
  }

  boost::asio::io_context& context_;
  const Target target_;
  const size_t max_ops_;
  std::string header_;
  std::atomic<uint64_t> next_batch_ = 0;
  std::atomic<size_t> unanswered_ = 0;
  std::atomic<uint64_t> map_version_ = 0;
  std::atomic<Instant> busy_until_ = Instant();
  std::atomic<bool> wake_posted_ = false;

  Mutex mutex_;
  std::deque<OpBatch> queue_ ABSL_GUARDED_BY(mutex_);
  size_t queued_bytes_ ABSL_GUARDED_BY(mutex_) = 0;
  // No unanswered batch is due before it.
  Instant first_deadline_ ABSL_GUARDED_BY(mutex_) = Instant::max();

  // Only the context's thread uses the rest.
  std::shared_ptr<GrpcCall> call_;
  absl::flat_hash_map<uint64_t, OpBatch> sent_;
  boost::asio::steady_timer timer_;
  boost::asio::steady_timer idle_timer_;
  bool sweep_armed_ = false;
  bool closed_ = false;
  Instant heard_;
  Instant waiting_since_;
  Instant stall_noted_;
};

}  // namespace

std::shared_ptr<Stream> NewGrpcStream(boost::asio::io_context& context, Target target,
                                      size_t max_ops) {
  return std::make_shared<GrpcStream>(context, std::move(target), max_ops);
}

}  // namespace kestrelfs::rpc
