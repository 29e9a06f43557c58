#include "tests/simulation/network.h"

#include <utility>
#include <vector>

#include "common/base/status.h"
#include "tests/simulation/mailbox.h"

namespace kestrelfs::simulation {

namespace {

// What a stream has learnt from its replies.
struct ServerHints {
  uint64_t map_version = 0;
  bool busy = false;
};

// One message and its replies, from both ends. Whoever has a part of it in flight shares in owning
// it.
class Exchange final : public rpc::ReplyStream, public std::enable_shared_from_this<Exchange> {
 public:
  Exchange(Host& caller, std::string callee, Links& links, std::shared_ptr<Mailbox> mailbox,
           std::shared_ptr<ServerHints> hints, std::shared_ptr<rpc::ResultSink> sink,
           std::span<const rpc::IndexedOp> ops)
      : caller_(caller.name()),
        callee_(std::move(callee)),
        links_(links),
        mailbox_(std::move(mailbox)),
        hints_(std::move(hints)),
        sink_(std::move(sink)),
        missing_(ops.size()) {
    for (const rpc::IndexedOp& op : ops) indices_.emplace_back(op.index);
  }

  bool done() const { return missing_ == 0; }

  // The caller gives up on what is unanswered by then.
  void FailAfter(Duration delay, int error, v1::Result::Advice advice = v1::Result::UNSURE) {
    mailbox_->PostAfter(delay, [self = shared_from_this(), error, advice] {
      if (self->done()) return;
      const rpc::ResultPtr failure = rpc::SharedFailure(Error(error), advice);
      for (size_t tag = 0; tag < self->indices_.size(); ++tag) self->Deliver(tag, failure);
      self->FlushSink();
    });
  }
  void Lose() { FailAfter(links_.TimeToNotice(), ECONNRESET); }

  void Arrive(const Host& callee, ServerHints hints) {
    callee_alive_ = callee.life();
    promised_ = hints;
  }

  void Add(uint64_t tag, const v1::Result& result) override {
    unsent_.emplace_back(tag, std::make_shared<v1::Result>(result));
  }

  void Flush() override {
    auto results = std::exchange(unsent_, {});
    if (results.empty()) return;
    const std::optional<Duration> delay = links_.Travel(callee_, caller_);
    if (!delay || !*callee_alive_) return Lose();
    mailbox_->PostAfter(*delay, [self = shared_from_this(), results = std::move(results)] {
      if (self->done()) return;
      *self->hints_ = self->promised_;
      for (const auto& [tag, result] : results) self->Deliver(tag, result);
      self->FlushSink();
    });
  }

  bool Congested(const v1::Op&) const override { return false; }

 private:
  void Deliver(size_t tag, const rpc::ResultPtr& result) {
    const std::optional<size_t> index = std::exchange(indices_[tag], std::nullopt);
    if (!index) return;
    --missing_;
    sink_->Deliver(*index, result);
  }

  void FlushSink() {
    sink_->Flush();
    if (done()) sink_ = nullptr;
  }

  const std::string caller_;
  const std::string callee_;
  Links& links_;

  // The caller's end.
  const std::shared_ptr<Mailbox> mailbox_;
  const std::shared_ptr<ServerHints> hints_;
  std::shared_ptr<rpc::ResultSink> sink_;
  std::vector<std::optional<size_t>> indices_;  // By tag, until it has its result.
  size_t missing_;

  // The server's end.
  std::shared_ptr<const bool> callee_alive_;
  ServerHints promised_;
  std::vector<std::pair<size_t, rpc::ResultPtr>> unsent_;
};

// The exchanges that one end of a connection would break off.
class OpenExchanges {
 public:
  void Add(std::shared_ptr<Exchange> exchange) {
    std::erase_if(open_, [](const auto& one) { return one->done(); });
    open_.push_back(std::move(exchange));
  }

  void Reset() {
    for (const std::shared_ptr<Exchange>& exchange : std::exchange(open_, {})) {
      if (!exchange->done()) exchange->Lose();
    }
  }

 private:
  std::vector<std::shared_ptr<Exchange>> open_;
};

}  // namespace

// Hands messages to a service, on two threads. It is among the Listeners while its Server lives.
class Listener {
 public:
  Listener(Host& host, rpc::Service& service)
      : host_(host), service_(service), mailbox_(std::make_shared<Mailbox>(host, 2)) {}

  bool alive() const { return host_.alive(); }

  void Take(const std::shared_ptr<Exchange>& exchange, std::shared_ptr<const v1::Request> request) {
    open_.Add(exchange);
    mailbox_->Post([this, exchange, request = std::move(request)] {
      exchange->Arrive(host_, {service_.MapVersion(), service_.Busy()});
      auto incoming =
          std::make_shared<rpc::Incoming>(rpc::Incoming{request, {}, exchange, host_.Now()});
      for (const v1::Op& op : request->ops()) incoming->ops.push_back(&op);
      service_.Handle(incoming);
    });
  }

  void DropCalls() { open_.Reset(); }
  void Stop() { mailbox_->Stop(); }

 private:
  Host& host_;
  rpc::Service& service_;
  const std::shared_ptr<Mailbox> mailbox_;
  OpenExchanges open_;
};

namespace {

class SimulatedServer final : public rpc::Server {
 public:
  SimulatedServer(Host& host, Listeners& listeners, rpc::Service& service)
      : address_(host.name()),
        listeners_(listeners),
        listener_(std::make_shared<Listener>(host, service)) {
    listeners_[address_] = listener_;
  }

  ~SimulatedServer() override {
    listeners_.erase(address_);
    listener_->DropCalls();
    listener_->Stop();
  }

  void DropCalls() override { listener_->DropCalls(); }
  std::string address() const override { return address_; }

 private:
  const std::string address_;
  Listeners& listeners_;
  const std::shared_ptr<Listener> listener_;
};

// Each Add is a message of its own.
class SimulatedStream final : public rpc::Stream {
 public:
  SimulatedStream(Host& host, Links& links, Listeners& listeners, std::shared_ptr<Mailbox> mailbox,
                  std::string address)
      : host_(host),
        links_(links),
        listeners_(listeners),
        mailbox_(std::move(mailbox)),
        address_(std::move(address)) {}

  void Add(std::span<const rpc::IndexedOp> ops, const std::shared_ptr<rpc::ResultSink>& sink,
           Instant deadline, std::optional<uint32_t>) override {
    const auto exchange =
        std::make_shared<Exchange>(host_, address_, links_, mailbox_, hints_, sink, ops);
    if (closed_ || !host_.alive())
      return exchange->FailAfter(links_.TimeToNotice(), ECONNRESET, v1::Result::RETRY);
    Simulator& simulator = host_.simulator();
    open_.Add(exchange);
    exchange->FailAfter(host_.TimeOf(deadline) - simulator.now(), ETIMEDOUT);
    const std::optional<Duration> delay = links_.Travel(host_.name(), address_);
    if (!delay) return exchange->Lose();

    auto request = std::make_shared<v1::Request>();
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - host_.Now());
    for (const rpc::IndexedOp& op : ops) {
      v1::Op& copy = *request->add_ops() = *op.op;
      copy.set_tag(request->ops_size() - 1);
      copy.set_timeout_ms(std::max<int64_t>(left.count(), 1));
    }
    simulator.At(simulator.now() + *delay, [&listeners = listeners_, address = address_, exchange,
                                            request = std::move(request)] {
      const auto found = listeners.find(address);
      if (found == listeners.end() || !found->second->alive())
        return exchange->FailAfter(std::chrono::milliseconds(1), ECONNREFUSED, v1::Result::RETRY);
      found->second->Take(exchange, request);
    });
  }

  void Flush() override {}
  void Reconnect() override { open_.Reset(); }
  void Close() override {
    closed_ = true;
    open_.Reset();
  }

  const std::string& address() const override { return address_; }
  uint64_t map_version() const override { return hints_->map_version; }
  bool busy() const override { return hints_->busy; }

 private:
  Host& host_;
  Links& links_;
  Listeners& listeners_;
  const std::shared_ptr<Mailbox> mailbox_;
  const std::string address_;
  const std::shared_ptr<ServerHints> hints_ = std::make_shared<ServerHints>();
  OpenExchanges open_;
  bool closed_ = false;
};

class SimulatedConnector final : public rpc::Connector {
 public:
  SimulatedConnector(Host& host, Links& links, Listeners& listeners)
      : host_(host),
        links_(links),
        listeners_(listeners),
        mailbox_(std::make_shared<Mailbox>(host, 1)) {}
  ~SimulatedConnector() override { mailbox_->Stop(); }

  std::shared_ptr<rpc::Stream> Open(rpc::Target target, size_t) override {
    return std::make_shared<SimulatedStream>(host_, links_, listeners_, mailbox_,
                                             std::move(target.address));
  }

  void Every(Duration pause, std::function<void()> chore) override {
    mailbox_->PostAfter(pause, [this, pause, chore = std::move(chore)] {
      chore();
      Every(pause, chore);
    });
  }

  void Stop() override { mailbox_->Stop(); }
  Scheduler& scheduler() override { return host_; }

 private:
  Host& host_;
  Links& links_;
  Listeners& listeners_;
  const std::shared_ptr<Mailbox> mailbox_;
};

}  // namespace

std::unique_ptr<rpc::Connector> SimulatedNetwork::NewConnector() {
  return std::make_unique<SimulatedConnector>(host_, links_, listeners_);
}

absl::StatusOr<std::unique_ptr<rpc::Server>> SimulatedNetwork::Listen(rpc::Server::Options,
                                                                      rpc::Service& service) {
  return std::make_unique<SimulatedServer>(host_, listeners_, service);
}

}  // namespace kestrelfs::simulation
