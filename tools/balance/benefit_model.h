#ifndef KESTRELFS_TOOLS_BALANCE_BENEFIT_MODEL_H_
#define KESTRELFS_TOOLS_BALANCE_BENEFIT_MODEL_H_

#include <string_view>

#include "absl/status/statusor.h"
#include "kestrelfs/balance.h"

namespace kestrelfs::libfs {

// Reads the trees that `python -m kestrelfs.learn` writes. ENOTSUP for a newer format, and EINVAL
// for anything else that is no such model.
absl::StatusOr<BenefitPredictor> ParseBenefitModel(std::string_view text);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_BALANCE_BENEFIT_MODEL_H_
