#include "tools/cli/servers/balance_planner.h"

#include <chrono>
#include <memory>

#include "common/base/interrupt.h"
#include "common/base/status.h"
#include "common/security/token.h"
#include "kestrelfs/client.h"
#include "tools/admin/auto_planner.h"
#include "tools/balance/benefit_model.h"

namespace kestrelfs::cli {

absl::StatusOr<coord::Coordinator::BalancePlanner> NewBalancePlanner(
    const security::Authority& authority, const std::string& address,
    const v1::AutoBalanceOp& choice) {
  KFS_ASSIGN_OR_RETURN(const BenefitPredictor predictor,
                       choice.policy() == v1::AutoBalanceOp::LEARNED
                           ? libfs::ParseBenefitModel(choice.model())
                           : BenefitPredictor());
  return [&authority, address, predictor, epoch = std::chrono::milliseconds(choice.epoch_ms()),
          planner = std::shared_ptr<libfs::AutoPlanner>()](
             v1::BalanceMemory& memory, v1::MigrateOp& migration,
             const StopSignal& stop) mutable -> absl::StatusOr<v1::BalanceDecision> {
    const InterruptScope scope([&] { return stop.stopped(); });
    if (planner == nullptr) {
      KFS_ASSIGN_OR_RETURN(const std::unique_ptr<Client> client,
                           Client::Connect(address, {.timeout = std::chrono::seconds(10),
                                                     .token = security::KeyText(authority.key()),
                                                     .reserved_streams = true,
                                                     .job = "balancing"}));
      planner = std::make_shared<libfs::AutoPlanner>(*client, epoch, predictor);
    }
    return planner->Plan(memory, migration);
  };
}

}  // namespace kestrelfs::cli
