#include "common/rpc/channel.h"

#include <algorithm>
#include <utility>

namespace kestrelfs::rpc {

namespace {

constexpr size_t kMaxSharedOps = 32;

class IgnoringSink : public ResultSink {
  void Deliver(size_t, ResultPtr) override {}
};

}  // namespace

Channel::Channel(Connector& connector, Target target, size_t max_ops)
    : scheduler_(connector.scheduler()),
      group_(target.group),
      stream_(connector.Open(std::move(target), max_ops)) {}

Channel::Channel(Connector& connector, Target target, std::shared_ptr<Channel> shared)
    : Channel(connector, std::move(target)) {
  shared_ = std::move(shared);
}

Stream& Channel::StreamFor(size_t ops) const {
  return shared_ != nullptr && ops <= kMaxSharedOps ? *shared_->stream_ : *stream_;
}

Channel::~Channel() { stream_->Close(); }

void Channel::Reconnect() { stream_->Reconnect(); }

void Channel::Retire() { stream_->Close(); }

void Channel::Send(std::span<const IndexedOp> ops, const std::shared_ptr<ResultSink>& sink,
                   Instant deadline) {
  Stream& stream = StreamFor(ops.size());
  stream.Add(ops, sink, deadline, group_);
  stream.Flush();
}

void Channel::SendTogether(std::span<const TimedOp> ops, const std::shared_ptr<ResultSink>& sink) {
  for (const auto& [channel, op, deadline] : ops)
    channel->StreamFor(1).Add({&op, 1}, sink, deadline, channel->group_);
  for (const TimedOp& timed : ops) timed.channel->StreamFor(1).Flush();
}

void Channel::Notify(const v1::Op& op, Instant deadline) {
  const IndexedOp only{0, &op};
  Send({&only, 1}, std::make_shared<IgnoringSink>(), deadline);
}

const std::string& Channel::address() const { return stream_->address(); }

bool Channel::busy() const { return stream_->busy(); }

uint64_t Channel::map_version() const {
  return std::max(stream_->map_version(), StreamFor(1).map_version());
}

}  // namespace kestrelfs::rpc
