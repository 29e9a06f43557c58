#ifndef KESTRELFS_TOOLS_CLI_ADMIN_BENEFIT_MODEL_H_
#define KESTRELFS_TOOLS_CLI_ADMIN_BENEFIT_MODEL_H_

#include <string>

#include "absl/status/statusor.h"
#include "kestrelfs/balance.h"

namespace kestrelfs::cli {

struct BenefitModel {
  std::string text;
  BenefitPredictor predictor;
};

// Reads the file that `python -m kestrelfs.learn` has written. An empty path is that one's default.
absl::StatusOr<BenefitModel> LoadBenefitModel(const std::string& path);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_ADMIN_BENEFIT_MODEL_H_
