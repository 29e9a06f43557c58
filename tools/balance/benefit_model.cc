#include "tools/balance/benefit_model.h"

#include <algorithm>
#include <cerrno>
#include <nlohmann/json.hpp>
#include <optional>
#include <utility>
#include <vector>

#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::libfs {

namespace {

constexpr int kBenefitModelFormat = 1;

// A leaf has only a value. A branch's children come after it.
struct ForestNode {
  std::optional<size_t> feature;
  double value = 0;
  size_t at_most = 0;
  size_t above = 0;
};
using Forest = std::vector<std::vector<ForestNode>>;

ForestNode ForestNodeOf(const nlohmann::json& node) {
  if (node.is_number()) return {std::nullopt, node};
  auto index = [&](size_t at) {
    return node.at(at).is_number_unsigned() ? node.at(at).get<size_t>() : SIZE_MAX;
  };
  return {index(0), node.at(1), index(2), index(3)};
}

absl::StatusOr<Forest> ParseForest(std::string_view text) try {
  constexpr int kDeepest = 8;
  const nlohmann::json json = nlohmann::json::parse(
      text,
      [](int depth, nlohmann::json::parse_event_t, nlohmann::json&) { return depth < kDeepest; });
  if (!json.at("format").is_number_unsigned()) return Error(EINVAL, "its format is not a number");
  if (json.at("format") > kBenefitModelFormat)
    return Error(ENOTSUP,
                 Cat("it has a newer format than ", kBenefitModelFormat, "; upgrade KestrelFS"));
  if (json.at("features") != nlohmann::json(kFeatureNames))
    return Error(EINVAL, "it was trained on other features");
  Forest forest;
  for (const nlohmann::json& nodes : json.at("trees")) {
    std::vector<ForestNode>& tree = forest.emplace_back();
    for (const nlohmann::json& node : nodes) {
      const ForestNode& added = tree.emplace_back(ForestNodeOf(node));
      if (added.feature && (*added.feature >= kFeatureNames.size() ||
                            std::min(added.at_most, added.above) < tree.size() ||
                            std::max(added.at_most, added.above) >= nodes.size()))
        return Error(EINVAL, "a tree is malformed");
    }
    if (tree.empty()) return Error(EINVAL, "a tree is empty");
  }
  return forest;
} catch (const nlohmann::json::parse_error& error) {
  return Error(EINVAL, Cat("it is not JSON in UTF-8, from byte ", error.byte));
} catch (const nlohmann::json::exception&) {
  return Error(EINVAL, "it is no model of 'python -m kestrelfs.learn'");
}

}  // namespace

absl::StatusOr<BenefitPredictor> ParseBenefitModel(std::string_view text) {
  KFS_ASSIGN_OR_RETURN(Forest forest, ParseForest(text));
  return [trees = std::move(forest)](const SubtreeFeatures& features) {
    double sum = 0;
    for (const std::vector<ForestNode>& tree : trees) {
      const ForestNode* node = tree.data();
      while (node->feature)
        node =
            &tree[features[node->feature.value_or(0)] <= node->value ? node->at_most : node->above];
      sum += node->value;
    }
    return sum;
  };
}

}  // namespace kestrelfs::libfs
