#include "common/rpc/server/router.h"

#include <atomic>

#include "common/base/status.h"

namespace kestrelfs::rpc {

namespace {

// Keeps the results back until every group has had its turn, so that they leave in one reply. The
// groups' shares of one request own it together. Thread-safe.
class CorkedStream final : public ReplyStream {
 public:
  explicit CorkedStream(std::shared_ptr<const Incoming> whole) : whole_(std::move(whole)) {}

  void Add(uint64_t tag, const v1::Result& result) override { whole_->stream->Add(tag, result); }
  void Flush() override {
    if (!corked_) whole_->stream->Flush();
  }
  bool Congested(const v1::Op& op) const override { return whole_->stream->Congested(op); }

  void Uncork() {
    corked_ = false;
    Flush();
  }

 private:
  // The stream counts the request's bytes against its limit for as long as this lives.
  const std::shared_ptr<const Incoming> whole_;
  std::atomic<bool> corked_ = true;
};

}  // namespace

void Router::Handle(const std::shared_ptr<const Incoming>& incoming) {
  const auto stream = std::make_shared<CorkedStream>(incoming);
  std::map<uint32_t, std::vector<const v1::Op*>> shares;
  for (const v1::Op* op : incoming->ops) {
    if (services_.contains(op->group())) {
      shares[op->group()].push_back(op);
    } else {
      stream->Add(op->tag(), Failure(Error(EINVAL, "this server does not have that group")));
    }
  }
  for (auto& [group, ops] : shares) {
    services_.at(group)->Handle(std::make_shared<Incoming>(Incoming{
        incoming->request, std::move(ops), stream, incoming->received, incoming->metrics}));
  }
  stream->Uncork();
}

}  // namespace kestrelfs::rpc
