#include "server/ops/sweep_skips.h"

#include <algorithm>

namespace kestrelfs::server {

SweepSkips::SweepSkips(const rules::ClusterLayout& layout, uint32_t group) : layout_(layout) {
  const v1::ClusterMap& map = layout.map();
  const v1::Migration& migration = map.migration();
  any_may_leave_ = !std::ranges::equal(map.slots(), migration.slots());
  same_pins_ = std::ranges::equal(map.pins(), migration.pins(), [](const auto& a, const auto& b) {
    return a.number() == b.number() && a.group() == b.group() &&
           std::ranges::equal(a.directories(), b.directories());
  });
  for (const auto* exceptions : {&map.exceptions(), &migration.exceptions()}) {
    for (const v1::Exception& exception : *exceptions) {
      const std::optional<uint32_t> before = layout.placement().OwnerByName(exception.name());
      if (before != layout.final_placement().OwnerByName(exception.name()) &&
          before.value_or(group) == group)
        names_.push_back(exception.name());
    }
  }
  std::ranges::sort(names_);
}

std::optional<std::string> SweepSkips::After(KeyView key) const {
  if (any_may_leave_) return std::nullopt;
  if (same_pins_ && names_.empty()) return rules::kEndOfKeys.Encode();
  const std::optional<Placement::Pin> before = layout_.placement().PinOf(key.parent);
  const std::optional<Placement::Pin> after = layout_.final_placement().PinOf(key.parent);
  if (before.has_value() != after.has_value() || (before && before->group != after->group))
    return std::nullopt;
  const auto next = std::ranges::upper_bound(names_, key.name);
  return before || next == names_.end() ? KeyView{key.parent + 1, ""}.Encode()
                                        : KeyView{key.parent, *next}.Encode();
}

}  // namespace kestrelfs::server
