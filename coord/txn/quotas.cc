#include "coord/txn/quotas.h"

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rules/usage.h"

namespace kestrelfs::coord {

namespace {

constexpr int64_t kUnlimited = int64_t{1} << 62;

// The quota, and then those around it.
std::vector<const v1::Quota*> Lineage(const v1::ClusterMap& map, uint32_t id) {
  std::vector<const v1::Quota*> lineage;
  for (const v1::Quota* quota = rules::FindQuota(map, id);
       quota != nullptr && std::ssize(lineage) < kMaxQuotas;
       quota = rules::FindQuota(map, quota->parent()))
    lineage.push_back(quota);
  return lineage;
}

// The directory itself is one of the inodes, but does not count.
v1::Usage LimitsOf(const v1::Quota& quota) {
  return rules::UsageOf(
      quota.has_max_bytes() ? std::min<uint64_t>(quota.max_bytes(), kUnlimited) : kUnlimited,
      quota.has_max_files() ? std::min<uint64_t>(quota.max_files(), kUnlimited) + 1 : kUnlimited);
}

void DropQuota(uint32_t id, v1::ClusterMap& map) {
  auto& quotas = *map.mutable_quotas();
  const auto found = std::ranges::find(quotas, id, &v1::Quota::id);
  if (found == quotas.end()) return;
  for (v1::Quota& inner : quotas) {
    if (inner.parent() == id) inner.set_parent(found->parent());
  }
  quotas.erase(found);
}

}  // namespace

absl::StatusOr<Quotas::Turn> Quotas::TakeTurn(Instant deadline) {
  auto turn = std::make_unique<LockTable::Ticket>(
      turns_, LockTable::Request{{"", LockTable::Mode::kExclusive}});
  if (!turn->Await(deadline)) return Error(EBUSY, "the coordinator is still counting");
  return turn;
}

absl::StatusOr<Quotas::Sums> Quotas::Measure(const v1::ClusterMap& map, uint32_t id, Survey survey,
                                             Instant deadline) {
  const std::vector<const v1::Quota*> lineage = Lineage(map, id);
  if (lineage.empty()) return Error(ENOENT, "there is no such quota");
  v1::Op op;
  v1::ShareOp& share = *op.mutable_share();
  for (const v1::Quota& quota : map.quotas()) {
    if (Lineage(map, quota.id()).back() == lineage.back()) share.add_quotas(quota.id());
  }
  if (survey != Survey::kLook) share.set_survey(survey_ = std::max(survey_, epoch_ << 40) + 1);
  share.set_surrender(survey == Survey::kTakeBack);
  KFS_ASSIGN_OR_RETURN(const std::vector<rpc::ResultPtr> results, mnodes_.Broadcast(op, deadline));
  Sums sums;
  for (int i = 0; i < share.quotas_size(); ++i) {
    v1::Usage own;
    for (const rpc::ResultPtr& result : results) {
      rules::AddUsage(result->shares(i).used(), 1, own);
      if (survey != Survey::kLook) rules::AddUsage(result->shares(i).spare(), 1, own);
    }
    for (const v1::Quota* around : Lineage(map, share.quotas(i)))
      rules::AddUsage(own, 1, sums[around->id()]);
  }
  return sums;
}

absl::StatusOr<v1::Usage> Quotas::FindRoom(uint32_t id, uint32_t except, const v1::Usage& wanted,
                                           Instant deadline) {
  const rpc::ViewPtr view = maps_.view();
  std::vector<const v1::Quota*> binding = Lineage(view->map(), id);
  for (const v1::Quota* common : Lineage(view->map(), except)) std::erase(binding, common);
  v1::Usage room;
  for (const Survey survey : {Survey::kCount, Survey::kTakeBack}) {
    room = rules::UsageOf(kUnlimited, kUnlimited);
    if (binding.empty()) break;
    KFS_ASSIGN_OR_RETURN(Sums sums, Measure(view->map(), id, survey, deadline));
    for (const v1::Quota* quota : binding) {
      v1::Usage left = LimitsOf(*quota);
      rules::AddUsage(sums[quota->id()], -1, left);
      room = rules::UsageOf(std::clamp<int64_t>(left.bytes(), 0, room.bytes()),
                            std::clamp<int64_t>(left.files(), 0, room.files()));
    }
    if (rules::Fits(wanted, room)) break;
  }
  return room;
}

absl::Status Quotas::Obtain(const v1::QuotaNeed& need, Instant deadline, v1::Result& result) {
  const uint32_t groups = maps_.view()->groups();
  // The MNode has yet to hear of a change.
  if (need.group() >= groups || rules::FindQuota(maps_.view()->map(), need.quota()) == nullptr)
    return absl::OkStatus();
  KFS_ASSIGN_OR_RETURN(const v1::Usage room, FindRoom(need.quota(), 0, need.wanted(), deadline));
  *result.mutable_usage() = room;
  if (!rules::Fits(need.least(), room)) return Error(EDQUOT);
  // Beyond the need, it gets so little that the others need not take it back soon.
  auto grant = [&](int64_t wanted, int64_t left) {
    wanted = std::clamp<int64_t>(wanted, 0, left);
    return wanted + (left - wanted) / (2 * groups);
  };
  v1::Op op;
  op.mutable_share()->add_quotas(need.quota());
  op.mutable_share()->set_survey(survey_);
  *op.mutable_share()->mutable_grant() = rules::UsageOf(grant(need.wanted().bytes(), room.bytes()),
                                                        grant(need.wanted().files(), room.files()));
  return FirstRefusal(mnodes_.Send({{need.group(), op}}, deadline));
}

absl::Status Quotas::Set(v1::Quota quota, Instant deadline, v1::Result& result) {
  if (quota.directory() == 0 || quota.path().size() > kMaxPathBytes)
    return Error(EINVAL, "a quota needs a directory");
  KFS_RETURN_IF_ERROR(maps_.Update([&](v1::ClusterMap& map) {
    auto& quotas = *map.mutable_quotas();
    const auto found = std::ranges::find(quotas, quota.directory(), &v1::Quota::directory);
    if (found == quotas.end()) {
      if (quotas.size() >= kMaxQuotas)
        return Error(ENOSPC, Cat("a volume has ", kMaxQuotas, " quotas at most"));
      map.set_last_quota(map.last_quota() + 1);
    }
    quota.set_id(found == quotas.end() ? map.last_quota() : found->id());
    const std::vector<const v1::Quota*> around = Lineage(map, quota.parent());
    if (std::ranges::any_of(around,
                            [&](const v1::Quota* outer) { return outer->id() == quota.id(); }))
      return Error(EINVAL, "a quota cannot be inside itself");
    if (around.empty()) quota.clear_parent();
    (found == quotas.end() ? *quotas.Add() : *found) = quota;
    return absl::OkStatus();
  }));
  *result.mutable_quota() = quota;
  KFS_RETURN_IF_ERROR(mnodes_.Broadcast(maps_.PushMapOp(), deadline).status());
  return Measure(maps_.view()->map(), quota.id(), Survey::kTakeBack, deadline).status();
}

absl::Status Quotas::Run(const v1::QuotaOp& op, Instant deadline, v1::Result& result) {
  if (op.has_show()) {
    const rpc::ViewPtr view = maps_.view();
    KFS_ASSIGN_OR_RETURN(Sums sums, Measure(view->map(), op.show(), Survey::kLook, deadline));
    *result.mutable_quota() = *rules::FindQuota(view->map(), op.show());
    *result.mutable_usage() =
        rules::UsageOf(sums[op.show()].bytes(), std::max<int64_t>(sums[op.show()].files() - 1, 0));
    return absl::OkStatus();
  }
  KFS_ASSIGN_OR_RETURN(const Turn turn, TakeTurn(deadline));
  if (op.has_obtain()) return Obtain(op.obtain(), deadline, result);
  if (op.has_set()) return Set(op.set(), deadline, result);
  return maps_.Update([&](v1::ClusterMap& map) {
    DropQuota(op.drop(), map);
    return absl::OkStatus();
  });
}

absl::StatusOr<Quotas::Turn> Quotas::CheckMove(uint32_t from, uint32_t to, const v1::Usage& need,
                                               Instant deadline) {
  KFS_ASSIGN_OR_RETURN(Turn turn, TakeTurn(deadline));
  KFS_ASSIGN_OR_RETURN(const v1::Usage room, FindRoom(to, from, need, deadline));
  if (!rules::Fits(need, room)) return Error(EDQUOT);
  return turn;
}

absl::Status Quotas::Forget(uint64_t directory) {
  const rpc::ViewPtr view = maps_.view();
  const auto found = std::ranges::find(view->map().quotas(), directory, &v1::Quota::directory);
  if (found == view->map().quotas().end()) return absl::OkStatus();
  return maps_.Update([&](v1::ClusterMap& map) {
    DropQuota(found->id(), map);
    return absl::OkStatus();
  });
}

}  // namespace kestrelfs::coord
