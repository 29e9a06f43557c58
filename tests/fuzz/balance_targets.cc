// The learned policy's model, which an admin sends to the coordinator.
#include <string>
#include <string_view>
#include <vector>

#include "tests/fuzz/targets.h"
#include "tools/balance/benefit_model.h"

namespace kestrelfs::fuzz {

namespace {

// A model that is taken must lead from each tree's top to a leaf.
void WalkBenefitModel(std::string_view input) {
  const absl::StatusOr<BenefitPredictor> predictor = libfs::ParseBenefitModel(input);
  if (!predictor.ok()) return;
  for (const double value : {0.0, 0.3, 1.0}) {
    SubtreeFeatures features;
    features.fill(value);
    (*predictor)(features);
  }
}

std::vector<std::string> BenefitModelSeeds() {
  const std::string seed =
      R"({"format": 1, "features": ["depth", "files", "directories", "reads", "writes",)"
      R"( "write_share", "directory_share"],)"
      R"( "trees": [[[3, 0.5, 1, 2], 0.25, [6, 0.1, 3, 4], -1, 2e-3], [0.5]]})";
  Require(OrDie(libfs::ParseBenefitModel(seed))({}) == 0.75, "the seed predicts wrongly");
  return {seed};
}

const Registration kBenefitModel("benefit_model", {WalkBenefitModel, BenefitModelSeeds});

}  // namespace

}  // namespace kestrelfs::fuzz
