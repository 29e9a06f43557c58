#include "coord/placement/balance_plan.h"

#include <algorithm>
#include <numeric>
#include <optional>
#include <set>

#include "common/base/limits.h"
#include "common/rules/placement.h"

namespace kestrelfs::coord {

namespace {

using Loads = std::vector<uint64_t>;

uint64_t Total(const Loads& loads) {
  return std::accumulate(loads.begin(), loads.end(), uint64_t{0});
}

class Planner {
 public:
  Planner(const v1::ClusterMap& map, const std::vector<Census>& groups, double epsilon)
      : ring_({map.slots().begin(), map.slots().end()}), epsilon_(epsilon) {
    for (size_t group = 0; group < groups.size(); ++group) {
      loads_.push_back(groups[group].inodes);
      for (const auto& [name, count] : groups[group].names)
        spread_.try_emplace(name, groups.size()).first->second[group] = count;
    }
    for (const v1::Exception& exception : map.exceptions()) {
      table_[exception.name()] = exception;
      spread_.try_emplace(exception.name(), groups.size());
    }
    plan_.set_epsilon(epsilon);
    plan_.mutable_before()->Assign(loads_.begin(), loads_.end());
  }

  v1::BalancePlan Run() {
    while (!IsBalanced(loads_, epsilon_) && table_.size() < kMaxExceptions && Relieve()) {
    }
    // Path-walk costs every operation a hop, so those go first.
    Shrink(v1::Exception::PATH_WALK);
    Shrink(v1::Exception::OVERRIDE);
    for (const std::string& name : changed_) {
      v1::BalancePlan::Change& change = *plan_.add_changes();
      *change.mutable_exception() = table_[name];
      change.set_inodes(Total(spread_[name]));
    }
    plan_.mutable_after()->Assign(loads_.begin(), loads_.end());
    return plan_;
  }

 private:
  Loads SpreadUnder(const v1::Exception& exception) const {
    const uint64_t count = Total(spread_.at(exception.name()));
    Loads spread(loads_.size());
    if (exception.kind() == v1::Exception::PATH_WALK) {
      for (size_t group = 0; group < spread.size(); ++group)
        spread[group] = (count + group) / spread.size();
    } else {
      const bool pinned = exception.kind() == v1::Exception::OVERRIDE;
      spread[pinned ? exception.group() : ring_.Owner(0, exception.name())] = count;
    }
    return spread;
  }

  Loads With(const v1::Exception& exception) const {
    const Loads& before = spread_.at(exception.name());
    Loads loads = SpreadUnder(exception);
    for (size_t group = 0; group < loads.size(); ++group)
      loads[group] += loads_[group] - std::min(loads_[group], before[group]);
    return loads;
  }

  void Take(const v1::Exception& exception) {
    loads_ = With(exception);
    spread_[exception.name()] = SpreadUnder(exception);
    table_[exception.name()] = exception;
    changed_.insert(exception.name());
  }

  bool MayRedirect(const std::string& name) const {
    const auto found = table_.find(name);
    return found == table_.end() ||
           (found->second.automatic() && found->second.kind() == v1::Exception::OVERRIDE);
  }

  // Redirects the most frequent name of the fullest group. Returns false if none is worth an entry.
  bool Relieve() {
    const auto fullest = std::ranges::max_element(loads_) - loads_.begin();
    const auto emptiest = std::ranges::min_element(loads_) - loads_.begin();
    v1::Exception pinned;
    auto most =
        static_cast<uint64_t>(std::max(1.0, epsilon_ * static_cast<double>(Total(loads_)) / 64));
    for (const auto& [name, spread] : spread_) {
      if (spread[fullest] <= most || !MayRedirect(name)) continue;
      most = spread[fullest];
      pinned.set_name(name);
    }
    if (pinned.name().empty()) return false;
    pinned.set_automatic(true);
    v1::Exception walked = pinned;
    walked.set_kind(v1::Exception::PATH_WALK);
    pinned.set_kind(v1::Exception::OVERRIDE);
    pinned.set_group(emptiest);
    auto peak = [&](const Loads& loads) { return std::max(loads[fullest], loads[emptiest]); };
    // An override costs no hop, so it also wins wherever it is enough.
    const Loads overridden = With(pinned);
    const bool better = IsBalanced(overridden, epsilon_) || peak(overridden) <= peak(With(walked));
    // A name that overfills a second group is too frequent for any.
    Take(better && !changed_.contains(pinned.name()) ? pinned : walked);
    return true;
  }

  // Within half of epsilon, so that the next round does not add it again.
  void Shrink(v1::Exception::Kind kind) {
    for (const auto& [name, exception] : std::map(table_)) {
      if (!exception.automatic() || exception.kind() != kind || changed_.contains(name)) continue;
      v1::Exception none;
      none.set_name(name);
      const Loads without = With(none);
      if (IsBalanced(without, epsilon_ / 2) || Total(spread_.at(name)) == 0) Take(none);
    }
  }

  const Placement ring_;
  const double epsilon_;
  Loads loads_;
  std::map<std::string, Loads> spread_;  // Each known name's inodes, by group.
  std::map<std::string, v1::Exception> table_;
  std::set<std::string> changed_;
  v1::BalancePlan plan_;
};

}  // namespace

bool IsBalanced(const Loads& inodes, double epsilon) {
  const double share = 1.0 / static_cast<double>(inodes.size()) + epsilon;
  return static_cast<double>(std::ranges::max(inodes)) <=
         share * static_cast<double>(Total(inodes));
}

v1::BalancePlan PlanBalance(const v1::ClusterMap& map, const std::vector<Census>& groups,
                            double epsilon) {
  return Planner(map, groups, epsilon).Run();
}

void SetException(const v1::Exception& exception,
                  google::protobuf::RepeatedPtrField<v1::Exception>& table) {
  const auto old = std::find_if(table.begin(), table.end(), [&](const v1::Exception& other) {
    return other.name() == exception.name();
  });
  if (exception.kind() != v1::Exception::KIND_UNSPECIFIED) {
    *(old == table.end() ? table.Add() : &*old) = exception;
  } else if (old != table.end()) {
    table.erase(old);
  }
}

}  // namespace kestrelfs::coord
