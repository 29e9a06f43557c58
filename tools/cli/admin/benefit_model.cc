#include "tools/cli/admin/benefit_model.h"

#include <nlohmann/json.hpp>

#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/security/key_files.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

namespace {

constexpr int kBenefitModelFormat = 1;

// A leaf has only a value. A branch's children come after it.
struct TreeNode {
  std::optional<size_t> feature;
  double value = 0;
  size_t at_most = 0;
  size_t above = 0;
};
using Forest = std::vector<std::vector<TreeNode>>;

absl::StatusOr<Forest> ParseForest(const Json& json) try {
  if (!json.at("format").is_number_unsigned()) return Error(EINVAL, "its format is not a number");
  if (json.at("format") > kBenefitModelFormat)
    return Error(ENOTSUP,
                 Cat("it has a newer format than ", kBenefitModelFormat, "; upgrade KestrelFS"));
  if (json.at("features") != Json(kFeatureNames))
    return Error(EINVAL, "it was trained on other features");
  Forest forest;
  for (const Json& nodes : json.at("trees")) {
    std::vector<TreeNode>& tree = forest.emplace_back();
    for (const Json& node : nodes) {
      const TreeNode& added =
          tree.emplace_back(node.is_number() ? TreeNode{std::nullopt, node}
                                             : TreeNode{node.at(0).get<size_t>(), node.at(1),
                                                        node.at(2), node.at(3)});
      if (added.feature && (*added.feature >= kFeatureNames.size() ||
                            std::min(added.at_most, added.above) < tree.size() ||
                            std::max(added.at_most, added.above) >= nodes.size()))
        return Error(EINVAL, "a tree is malformed");
    }
    if (tree.empty()) return Error(EINVAL, "a tree is empty");
  }
  return forest;
} catch (const Json::exception&) {
  return Error(EINVAL, "it is no model of 'python -m kestrelfs.learn'");
}

}  // namespace

absl::StatusOr<BenefitPredictor> LoadBenefitModel(const std::string& path) {
  const std::string file =
      path.empty() ? Cat(security::SettingsFolder(), "/balance-model.json") : path;
  const absl::StatusOr<std::string> text = ReadSmallFile(file, 64 * kMiB);
  if (ErrorNumber(text.status()) == ENOENT)
    return Error(ENOENT, Cat("there is no model at ", Quote(file),
                             "; train one with 'python -m kestrelfs.learn TRACE...'"));
  KFS_RETURN_IF_ERROR(text.status());
  const absl::StatusOr<Json> json = ParseJson(*text);
  absl::StatusOr<Forest> forest = json.ok() ? ParseForest(*json) : json.status();
  KFS_RETURN_IF_ERROR(Annotate(forest.status(), Quote(file)));
  return [trees = *std::move(forest)](const SubtreeFeatures& features) {
    double sum = 0;
    for (const std::vector<TreeNode>& tree : trees) {
      const TreeNode* node = tree.data();
      while (node->feature)
        node =
            &tree[features[node->feature.value_or(0)] <= node->value ? node->at_most : node->above];
      sum += node->value;
    }
    return sum;
  };
}

}  // namespace kestrelfs::cli
