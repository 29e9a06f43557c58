#include "coord/state/pin_hints.h"

#include <algorithm>

#include "common/base/strings.h"

namespace kestrelfs::coord {

namespace {

// Where the slash before that component is. The root is component 0.
size_t StartOfComponent(std::string_view path, size_t component) {
  size_t at = 0;
  for (; component > 1 && at < path.size(); --component)
    at = std::min(path.find('/', at + 1), path.size());
  return at;
}

void MoveHint(uint64_t directory, const Walked* place, v1::Pin& pin) {
  const auto found = std::ranges::find(pin.lineage(), directory);
  if (found == pin.lineage().end() || pin.path().empty()) return;
  if (place == nullptr && found + 1 == pin.lineage().end()) pin.clear_path();
  if (place == nullptr) return;
  const size_t depth = found - pin.lineage().begin();
  std::string above = pin.path().substr(0, StartOfComponent(pin.path(), depth));
  std::vector<uint64_t> lineage(pin.lineage().begin(), found);
  // A walk that lacks its upper levels is that of a rename within one directory.
  if (place->chain.front().node.id == kRootId) {
    above.clear();
    lineage.clear();
    for (const Walked::Step& step : place->chain) {
      if (!lineage.empty()) above += Cat("/", step.key.name);
      lineage.push_back(step.node.id);
    }
  }
  lineage.insert(lineage.end(), found, pin.lineage().end());
  pin.set_path(
      Cat(above, "/", place->key.name, pin.path().substr(StartOfComponent(pin.path(), depth + 1))));
  pin.mutable_lineage()->Assign(lineage.begin(), lineage.end());
}

}  // namespace

absl::Status UpdatePinHints(MapStore& maps, uint64_t directory, const Walked* place) {
  const rpc::ViewPtr view = maps.view();
  auto is_below = [&](const v1::Pin& pin) {
    return std::ranges::count(pin.lineage(), directory) > 0;
  };
  if (std::ranges::none_of(view->map().pins(), is_below) &&
      std::ranges::none_of(view->map().migration().pins(), is_below))
    return absl::OkStatus();
  return maps.Update([&](v1::ClusterMap& map) {
    for (v1::Pin& pin : *map.mutable_pins()) MoveHint(directory, place, pin);
    if (!map.has_migration()) return absl::OkStatus();
    for (v1::Pin& pin : *map.mutable_migration()->mutable_pins()) MoveHint(directory, place, pin);
    return absl::OkStatus();
  });
}

}  // namespace kestrelfs::coord
