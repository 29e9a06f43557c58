#include "libfs/transport/map_source.h"

#include <algorithm>

#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/round.h"

namespace kestrelfs::libfs {

namespace {

rpc::Target CoordinatorAt(std::string address, security::ChannelCredentialsPtr credentials,
                          std::optional<uint64_t> volume) {
  return {.address = std::move(address),
          .method = rpc::kCoordinatorMethod,
          .credentials = std::move(credentials),
          .volume = volume,
          .only_when_used = true};
}

}  // namespace

// Adopts every answer, and passes on the first success or refusal of the token, or else all the
// failures.
class MapSource::Poll : public rpc::ResultSink {
 public:
  Poll(MapSource& source, std::vector<std::string> addresses,
       std::shared_ptr<rpc::ResultSink> outcome)
      : source_(source), addresses_(std::move(addresses)), outcome_(std::move(outcome)) {}

  void Deliver(size_t index, rpc::ResultPtr result) override {
    absl::Status status = rpc::StatusOf(*result);
    if (result->has_map())
      status = Annotate(source_.cluster_.Adopt(result->map()), addresses_[index]);
    if (status.ok() && index < source_.named_.size()) source_.answering_ = index;

    const MutexLock lock(mutex_);
    const bool settled = status.ok() || ErrorNumber(status) == EACCES;
    if (!settled && !failure_.ok()) {
      const int error = ErrorNumber(ErrorNumber(failure_) == kNotFormed ? failure_ : status);
      status = Error(error, Cat(failure_.message(), "; ", status.message()));
    }
    failure_ = status;
    if (outcome_ != nullptr && (settled || ++failed_ == addresses_.size()))
      std::exchange(outcome_, nullptr)
          ->Deliver(0, status.ok() ? result : rpc::SharedFailure(status));
  }

 private:
  MapSource& source_;
  const std::vector<std::string> addresses_;
  Mutex mutex_;
  std::shared_ptr<rpc::ResultSink> outcome_ ABSL_GUARDED_BY(mutex_);
  absl::Status failure_ ABSL_GUARDED_BY(mutex_);
  size_t failed_ ABSL_GUARDED_BY(mutex_) = 0;
};

MapSource::MapSource(rpc::Connector& connector, security::ChannelCredentialsPtr credentials,
                     const std::vector<std::string>& named, std::optional<uint64_t> volume)
    : connector_(connector),
      credentials_(std::move(credentials)),
      cluster_(connector, credentials_, std::nullopt, [this] { RefreshSoon(); }) {
  for (const std::string& address : named) {
    named_.push_back(
        std::make_shared<rpc::Channel>(connector, CoordinatorAt(address, credentials_, volume)));
  }
}

rpc::Channel& MapSource::Coordinator(const rpc::ClusterView& view) const {
  return view.coordinator() != nullptr ? *view.coordinator() : *named_[answering_];
}

v1::Op MapSource::GetMapOp() const {
  v1::Op op;
  op.mutable_get_map();
  if (const rpc::ViewPtr known = view()) {
    op.mutable_get_map()->set_known_volume(known->map().volume());
    op.mutable_get_map()->set_known_version(known->map().version());
  }
  return op;
}

void MapSource::Ask(std::shared_ptr<rpc::ResultSink> outcome, Instant deadline) {
  std::vector<std::shared_ptr<rpc::Channel>> channels = named_;
  if (const rpc::ViewPtr known = view()) {
    const MutexLock lock(mutex_);
    auto before = std::exchange(learned_, {});
    for (const v1::ClusterMap::Replica& replica : known->map().coordinator().replicas()) {
      const std::string& address = replica.address();
      if (std::ranges::count(named_, address, &rpc::Channel::address) > 0) continue;
      std::shared_ptr<rpc::Channel>& channel = learned_[address] = before[address];
      if (channel == nullptr) {
        channel = std::make_shared<rpc::Channel>(
            connector_, CoordinatorAt(address, credentials_, known->map().volume()));
      }
      channels.push_back(channel);
    }
  }
  std::vector<std::string> addresses;
  addresses.reserve(channels.size());
  for (const auto& channel : channels) addresses.push_back(channel->address());
  const auto poll = std::make_shared<Poll>(*this, std::move(addresses), std::move(outcome));
  const v1::Op op = GetMapOp();
  for (size_t i = 0; i < channels.size(); ++i) {
    const rpc::IndexedOp only{i, &op};
    channels[i]->Send({&only, 1}, poll, deadline);
  }
}

absl::Status MapSource::Fetch(Instant deadline) {
  const auto outcome = std::make_shared<rpc::ResultCollector>(scheduler_, 1);
  Ask(outcome, deadline);
  return rpc::StatusOf(*outcome->Wait(nullptr).front());
}

void MapSource::RefreshSoon() {
  if (scheduler_.Now() - refreshed_.load() < std::chrono::milliseconds(200)) return;
  refreshed_ = scheduler_.Now();
  Ask(nullptr, scheduler_.Now() + std::chrono::seconds(2));
}

absl::Status MapSource::FetchFrom(rpc::Channel& server, Instant deadline) {
  const rpc::ResultPtr result = rpc::Call(server, GetMapOp(), deadline);
  return result->has_map() ? cluster_.Adopt(result->map()) : rpc::StatusOf(*result);
}

}  // namespace kestrelfs::libfs
