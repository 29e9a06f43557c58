#include "common/replication/role_dispatcher.h"

#include <algorithm>

#include "common/base/strings.h"
#include "common/rules/op_kinds.h"

namespace kestrelfs::replication {

void RoleDispatcher::SetFollower(const MemberContext& context, Follower& follower, Role* reader) {
  const MutexLock lock(mutex_);
  context_ = &context;
  follower_ = &follower;
  reader_ = reader;
}

void RoleDispatcher::SetPrimary(Primary* primary, Role* role) {
  const MutexLock lock(mutex_);
  primary_ = primary;
  role_ = role;
  const MutexLock version_lock(version_mutex_);
  versioned_ = role == nullptr ? nullptr : &role->service();
}

void RoleDispatcher::SetExcuse(std::string excuse) {
  const MutexLock lock(mutex_);
  excuse_ = std::move(excuse);
}

uint64_t RoleDispatcher::MapVersion() const {
  const MutexLock lock(version_mutex_);
  return versioned_ == nullptr ? 0 : versioned_->MapVersion();
}

bool RoleDispatcher::Busy() const {
  const MutexLock lock(version_mutex_);
  return versioned_ != nullptr && versioned_->Busy();
}

void RoleDispatcher::Report(MetricsReport& report) {
  const ReaderLock lock(mutex_);
  const MetricsReport::Labels labels = {
      {"group", options_.group ? Cat(*options_.group) : "coordinator"}};
  report.Gauge("replica_is_primary", "1 on a group's primary", labels, primary_ == nullptr ? 0 : 1);
  if (primary_ != nullptr) return primary_->Report(labels, report);
  if (follower_ != nullptr)
    report.Gauge("replica_silence_seconds", "Since a follower has heard its primary", labels,
                 std::chrono::duration<double>(follower_->Silence()).count());
  if (follower_ == nullptr || follower_->Silence() > context_->lease())
    report.health.Update(
        Error(kv::kNotServing, Cat(NameOf(options_.group), " has no primary in reach: ", excuse_)));
}

absl::Status RoleDispatcher::CheckOpen(const v1::Request& request) const {
  if (context_ != nullptr && request.has_volume() &&
      request.volume() != context_->settings.volume())
    return Error(ESTALE, "another server now has this address");
  if (primary_ != nullptr) KFS_RETURN_IF_ERROR(primary_->CheckServing());
  if (role_ != nullptr) return absl::OkStatus();
  return Error(kv::kNotServing, Cat(NameOf(options_.group), " has no primary here: ", excuse_));
}

void RoleDispatcher::Handle(const std::shared_ptr<const rpc::Incoming>& incoming) {
  const ReaderLock lock(mutex_);
  const absl::Status open = CheckOpen(*incoming->request);
  const bool replicates = std::ranges::any_of(incoming->ops, &v1::Op::has_replicate);
  if (open.ok() && !replicates) return role_->service().Handle(incoming);

  const bool ours = context_ != nullptr && ErrorNumber(open) != ESTALE;
  auto for_reader = [](const v1::Op* op) { return op->any_replica() && rules::IsPlainRead(*op); };
  if (ours && reader_ != nullptr && std::ranges::all_of(incoming->ops, for_reader))
    return reader_->service().Handle(incoming);
  for (const v1::Op* op : incoming->ops) {
    v1::Result result;
    if (ours && op->has_replicate()) {
      follower_->Handle(incoming, *op);
      continue;
    }
    if (!ours || !options_.stand_in || !options_.stand_in(context_->database, *op, result)) {
      result = open.ok() ? rpc::Failure(Error(EINVAL, "replication needs a message of its own"))
                         : rpc::Failure(open, v1::Result::RETRY);
    }
    incoming->Answer(*op, result);
  }
  incoming->stream->Flush();
}

}  // namespace kestrelfs::replication
