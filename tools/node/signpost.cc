#include "tools/node/signpost.h"

#include <utility>

#include "common/rpc/round.h"
#include "common/rpc/server/network.h"

namespace kestrelfs::node {

Signpost::Signpost(rpc::ServerResources& resources)
    : resources_(resources), connector_(rpc::GrpcNetwork().NewConnector()) {}

absl::StatusOr<std::unique_ptr<Signpost>> Signpost::Start(rpc::ServerResources& resources,
                                                          const Address& listen) {
  std::unique_ptr<Signpost> post(new Signpost(resources));
  KFS_ASSIGN_OR_RETURN(post->server_,
                       rpc::Server::Start({&resources, listen, rpc::kCoordinatorMethod}, *post));
  post->thread_.emplace(SystemScheduler(), std::chrono::milliseconds(500),
                        [self = post.get()](const StopSignal& stop) { self->Refresh(stop); });
  return post;
}

Signpost::~Signpost() {
  thread_.reset();
  server_.reset();
  channel_.reset();
  connector_->Stop();
}

void Signpost::PointTo(std::vector<std::string> coordinators) {
  const MutexLock lock(mutex_);
  coordinators_ = std::move(coordinators);
}

void Signpost::Refresh(const StopSignal& stop) {
  MutexLock lock(mutex_);
  if (coordinators_.empty()) return;
  const uint64_t volume = resources_.authority.key().volume();
  if (!channel_) {
    channel_.emplace(*connector_, rpc::Target{coordinators_[turn_++ % coordinators_.size()],
                                              rpc::kCoordinatorMethod,
                                              resources_.authority.credentials(), volume});
  }
  v1::Op op;
  op.mutable_get_map()->set_known_volume(map_.volume());
  op.mutable_get_map()->set_known_version(map_.version());
  lock.Unlock();
  const rpc::ResultPtr result = rpc::Call(*channel_, op, Now() + std::chrono::seconds(1), &stop);
  if (result->error() != 0) channel_.reset();
  if (!result->has_map()) return;
  resources_.authority.Adopt(result->map().revoked());
  lock.Lock();
  map_ = result->map();
}

void Signpost::Handle(const std::shared_ptr<const rpc::Incoming>& incoming) {
  for (const v1::Op* op : incoming->ops) {
    v1::Result result;
    MutexLock lock(mutex_);
    if (!op->has_get_map() || map_.version() == 0) {
      result = rpc::Failure(
          Error(EHOSTDOWN, "this machine has no coordinator, and has not heard from one"),
          v1::Result::RETRY);
    } else if (rpc::Wants(op->get_map(), map_)) {
      *result.mutable_map() = map_;
    }
    lock.Unlock();
    incoming->Answer(*op, result);
  }
  incoming->stream->Flush();
}

}  // namespace kestrelfs::node
