#include "libfs/transport.h"

#include <algorithm>
#include <thread>

#include "absl/strings/str_join.h"
#include "common/interrupt.h"
#include "common/random.h"
#include "common/status.h"
#include "common/strings.h"
#include "libfs/exchange.h"
#include "rpc/round.h"

namespace kestrelfs::libfs {

namespace {

// A refresh must not use up the time of the call that needs it.
constexpr std::chrono::seconds kRefreshPatience{2};

v1::Op GetMapOp() {
  v1::Op op;
  op.mutable_get_map();
  return op;
}

}  // namespace

Transport::Transport(rpc::EventLoop& loop, Options options)
    : options_(std::move(options)),
      client_id_(RandomId()),
      cluster_(loop),
      next_blob_(RandomId() / 2) {
  for (const std::string& address : options_.coordinators) {
    coordinators_.push_back(std::make_unique<rpc::Channel>(
        loop, rpc::Channel::Target{address, rpc::kCoordinatorMethod, options_.volume}));
  }
}

absl::Status Transport::FetchMap(Instant deadline) {
  absl::Status failure;
  const size_t first = current_;
  for (size_t tried = 0; tried < coordinators_.size(); ++tried) {
    const size_t index = (first + tried) % coordinators_.size();
    const Instant share =
        Now() + (deadline - Now()) / static_cast<int64_t>(coordinators_.size() - tried);
    const rpc::ResultPtr result = rpc::Call(*coordinators_[index], GetMapOp(), share);
    absl::Status status = rpc::StatusOf(*result);
    if (status.ok())
      status = Annotate(cluster_.Adopt(result->map()), coordinators_[index]->address());
    if (status.ok()) {
      current_ = index;
      return status;
    }
    failure = failure.ok()
                  ? status
                  : Error(ErrorNumber(status), Cat(failure.message(), "; ", status.message()));
  }
  return failure;
}

class Transport::MapSink : public rpc::ResultSink {
 public:
  explicit MapSink(Transport& transport) : transport_(transport) {}

  void Deliver(size_t, rpc::ResultPtr result) override {
    if (result->error() != 0 || !transport_.cluster_.Adopt(result->map()).ok())
      ++transport_.current_;
  }

 private:
  Transport& transport_;
};

void Transport::RefreshMapSoon() {
  const v1::Op op = GetMapOp();
  const rpc::IndexedOp only{0, &op};
  coordinator().Send({&only, 1}, std::make_shared<MapSink>(*this), Now() + kRefreshPatience);
}

void Transport::CatchUp(rpc::Channel& source, Instant deadline) {
  const rpc::ResultPtr result =
      rpc::Call(source, GetMapOp(), std::min(deadline, Now() + kRefreshPatience));
  // An old map still works, through forwarding.
  if (result->error() == 0) cluster_.Adopt(result->map()).IgnoreError();
}

absl::Status Transport::GaveUp(const absl::Status& cause) const {
  return Annotate(
      cause, Cat("gave up on kestrelfs://", Printable(absl::StrJoin(options_.coordinators, ",")),
                 " after ", std::chrono::duration<double>(options_.timeout).count(), " s"));
}

absl::Status Transport::Persist(
    absl::FunctionRef<Step(const rpc::ClusterView&, Instant&)> attempt) {
  Instant deadline = Now() + options_.timeout;
  absl::Status refreshed = known_view() == nullptr ? FetchMap(deadline) : absl::OkStatus();
  for (Backoff backoff;;) {
    if (InterruptScope::Poll()) return Error(EINTR);
    const rpc::ViewPtr view = known_view();
    const Step step = view == nullptr ? Step::kStalled : attempt(*view, deadline);
    if (step == Step::kDone) return absl::OkStatus();
    if (InterruptScope::Poll()) return Error(EINTR);
    const Duration pause = step == Step::kStalled ? backoff.Next() : Duration::zero();
    if (Now() + pause >= deadline) return view == nullptr ? GaveUp(refreshed) : absl::OkStatus();
    if (step == Step::kAdvanced) continue;
    std::this_thread::sleep_for(pause);
    refreshed = FetchMap(std::min(deadline, Now() + kRefreshPatience));
    if (ErrorNumber(refreshed) == ESTALE) return refreshed;
  }
}

absl::StatusOr<rpc::ViewPtr> Transport::View() {
  KFS_RETURN_IF_ERROR(Persist([](const rpc::ClusterView&, Instant&) { return Step::kDone; }));
  return known_view();
}

void Transport::Execute(std::span<Request> requests) {
  if (requests.empty()) return;
  Exchange exchange(*this, requests);
  exchange.Abandon(Persist([&](const rpc::ClusterView& view, Instant& deadline) {
    return exchange.Attempt(view, deadline);
  }));
}

void Transport::Transfer(rpc::BlobVerb verb, std::span<rpc::BlobJob> jobs, bool retry) {
  if (jobs.empty()) return;
  std::vector<rpc::BlobJob*> pending;
  for (rpc::BlobJob& job : jobs) pending.push_back(&job);
  const absl::Status failure = Persist([&](const rpc::ClusterView& view, Instant& deadline) {
    blobs_.Run(verb, pending, view.map(), deadline - Now());
    const size_t answered =
        std::erase_if(pending, [&](rpc::BlobJob* job) { return !job->transient || !retry; });
    if (answered > 0) deadline = Now() + options_.timeout;
    return pending.empty() ? Step::kDone : Step::kStalled;
  });
  for (rpc::BlobJob* job : pending) {
    job->status = failure.ok() ? GaveUp(job->status) : failure;
    job->transient = true;
  }
}

v1::Blob Transport::NewBlob(uint32_t size, const rpc::ClusterView& view) {
  v1::Blob blob;
  blob.set_id_high(client_id_);
  blob.set_id_low(next_blob_++);
  blob.set_size(size);
  blob.add_stores(
      view.map().stores(static_cast<int>(blob.id_low() % view.map().stores_size())).id());
  return blob;
}

}  // namespace kestrelfs::libfs
