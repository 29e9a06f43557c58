#include "server/namespace/quota_accounts.h"

#include "common/kv/record.h"
#include "common/rules/usage.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

v1::QuotaShare QuotaAccounts::Load(uint32_t quota) {
  v1::QuotaShare share;
  return kv::GetRecord(txn_, kQuotas, EncodeU64(quota), share).ok() ? share : v1::QuotaShare();
}

void QuotaAccounts::Store(uint32_t quota, const v1::QuotaShare& share) {
  kv::PutRecord(txn_, kQuotas, EncodeU64(quota), share);
}

void QuotaAccounts::Begin() {
  charges_.clear();
  orphans_.Clear();
}

void QuotaAccounts::ChargeOrphan(const v1::Inode& orphan, int sign) {
  if (!orphan.counted()) return;
  Charge(orphan.quota(), rules::UsageOf(orphan), sign);
  rules::AddUsage(rules::UsageOf(orphan), sign, orphans_);
}

void QuotaAccounts::Charge(uint32_t quota, const v1::Usage& usage, int sign) {
  const auto found =
      std::ranges::find_if(charges_, [&](const auto& charge) { return charge.first == quota; });
  rules::AddUsage(
      usage, sign,
      found == charges_.end() ? charges_.emplace_back(quota, v1::Usage()).second : found->second);
}

bool QuotaAccounts::adds_inodes() const {
  return std::ranges::any_of(charges_,
                             [](const auto& charge) { return charge.second.files() > 0; });
}

std::optional<v1::QuotaNeed> QuotaAccounts::Settle(const v1::ClusterMap* map) {
  for (const auto& [quota, change] : charges_) {
    if (quota == 0) continue;
    v1::QuotaShare share = Load(quota);
    if (map != nullptr && rules::FindQuota(*map, quota) != nullptr) {
      const v1::Usage growth = rules::UsageOf(std::max<int64_t>(change.bytes(), 0),
                                              std::max<int64_t>(change.files(), 0));
      if (!rules::Fits(growth, share.spare())) {
        v1::QuotaNeed need;
        need.set_quota(quota);
        *need.mutable_wanted() = *need.mutable_least() = growth;
        return need;
      }
      rules::AddUsage(growth, -1, *share.mutable_spare());
    }
    rules::AddUsage(change, 1, *share.mutable_used());
    Store(quota, share);
  }
  for (const auto& [quota, change] : charges_) rules::AddUsage(change, 1, total_);
  rules::AddUsage(orphans_, -1, total_);
  return std::nullopt;
}

void QuotaAccounts::ChargeHeld(uint32_t quota, int64_t bytes) {
  if (quota == 0 || bytes == 0) return;
  v1::QuotaShare share = Load(quota);
  rules::AddUsage(rules::UsageOf(bytes, 0), 1, *share.mutable_used());
  share.set_held_bytes(share.held_bytes() + bytes);
  if (bytes > 0) share.clear_spare();
  Store(quota, share);
}

void QuotaAccounts::Flush() {
  if (total_.bytes() == 0 && total_.files() == 0) return;
  v1::QuotaShare all = Load(0);
  rules::AddUsage(total_, 1, *all.mutable_used());
  Store(0, all);
  total_.Clear();
}

}  // namespace kestrelfs::server
