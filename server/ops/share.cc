#include "common/rules/usage.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Share(OpContext& context) {
  const v1::ShareOp& op = context.op().share();
  QuotaAccounts& quotas = context.shard().quotas();
  for (const uint32_t quota : op.quotas()) {
    v1::QuotaShare& share = *context.result().add_shares() = quotas.Load(quota);
    if (op.survey() == 0) continue;
    if (op.survey() < share.survey())
      return Error(ESTALE, "the coordinator has counted again since");
    share.set_survey(op.survey());
    if (op.surrender()) share.clear_spare();
    rules::AddUsage(op.grant(), 1, *share.mutable_spare());
    quotas.Store(quota, share);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
