#include "tools/balance/cost_model.h"

#include <numeric>
#include <optional>
#include <set>

#include "common/base/limits.h"

namespace kestrelfs::libfs {

namespace {

constexpr size_t kCandidateNames = 64;
constexpr size_t kCandidateSubtrees = 512;
// A move must pay for itself within this time.
constexpr double kPaybackSeconds = 600;
// A pin may hold a group's fair share of all inodes, or this many.
constexpr uint64_t kSmallSubtreeInodes = 100'000;

double BusyWith(const Workload::Demand& demand, const ServiceTimes& times) {
  return demand.reads * times.read + demand.writes * times.write + demand.listings * times.listing +
         demand.listed_items * times.listed_item;
}

template <typename Key>
std::vector<Key> Busiest(const std::map<Key, double>& loads, size_t count) {
  std::vector<Key> keys;
  keys.reserve(loads.size());
  for (const auto& [key, load] : loads) keys.push_back(key);
  std::ranges::stable_sort(keys, std::greater(), [&](const Key& key) { return loads.at(key); });
  keys.resize(std::min(keys.size(), count));
  return keys;
}

}  // namespace

CostModel::CostModel(const Workload& workload, const DirectoryTree& tree,
                     const rules::ClusterLayout& layout)
    : tree_(tree),
      times_(workload.times),
      groups_(layout.groups()),
      migration_share_(workload.active_seconds / kPaybackSeconds),
      exceptions_(layout.map().exceptions_size()) {
  AddItems(workload, layout);
  if (tree.whole()) AddSubtrees(layout);
  Candidate all;
  all.items.resize(items_.size());
  std::iota(all.items.begin(), all.items.end(), 0);
  total_ = ActivityOf(all);
  loads_ = LoadsOf(all, all.place);
}

void CostModel::AddItems(const Workload& workload, const rules::ClusterLayout& layout) {
  const Placement ring({layout.map().slots().begin(), layout.map().slots().end()});
  std::map<std::string, Candidate> names;
  std::map<std::string, double> loads;
  for (const v1::Exception& exception : layout.map().exceptions()) {
    names[exception.name()] = {.place = exception.kind() == v1::Exception::OVERRIDE
                                            ? static_cast<int>(exception.group())
                                            : kByPathWalk,
                               .movable = exception.automatic() || exception.by_policy(),
                               .counted = exception.automatic()};
    if (exception.by_policy()) loads[exception.name()] = 0;
  }
  for (const auto& [key, demand] : workload.demands) {
    const auto& [directory, name] = key;
    Candidate& candidate = names[name];
    const std::optional<Placement::Pin> pin = layout.placement().PinOf(directory);
    candidate.items.push_back(items_.size());
    items_.push_back(
        {demand, tree_.IndexOf(directory), ring.Owner(0, name), ring.PathWalkOwner(directory, name),
         pin ? static_cast<int>(pin->group) : kByHash, candidate.place, pin ? pin->number : 0});
    if (directory != 0 && items_.back().directory == DirectoryTree::kNone)
      unknown_seconds_ += BusyWith(demand, times_);
    if (directory != 0 && !name.empty()) loads[name] += BusyWith(demand, times_);
  }
  for (const std::string& name : Busiest(loads, loads.size())) {
    Candidate& candidate = names[name];
    if (candidates_.size() >= kCandidateNames && candidate.place == kByHash) continue;
    candidate.target = name;
    candidate.inodes = candidate.items.size();  // Those that were seen, at least.
    candidates_.push_back(std::move(candidate));
  }
}

void CostModel::AddSubtrees(const rules::ClusterLayout& layout) {
  for (const DirectoryTree::Directory& directory : tree_.directories())
    deepest_ = std::max(deepest_, directory.depth);
  std::map<int, double> loads;
  for (const Item& item : items_) {
    for (int at = item.directory; at > 0; at = tree_[at].parent)
      loads[at] += BusyWith(item.demand, times_);
  }
  std::map<int, size_t> chosen;
  auto choose = [&](int index) -> Candidate& {
    const auto [found, fresh] = chosen.emplace(index, candidates_.size());
    if (fresh)
      candidates_.push_back({.target = tree_.PathOf(index),
                             .directory = index,
                             .inode = tree_[index].id,
                             .inodes = tree_[index].files + tree_[index].directories});
    return candidates_[found->second];
  };
  for (const int index : Busiest(loads, kCandidateSubtrees)) choose(index);
  std::map<uint32_t, int> tops;  // By the pin's number.
  for (const v1::Pin& pin : layout.map().pins()) {
    const int top = tree_.IndexOf(*pin.lineage().rbegin());
    // Its directory has been removed, so it goes with the next moves.
    if (top == DirectoryTree::kNone && pin.by_policy() && pin.path().empty()) continue;
    ++pins_;
    pinned_directories_ += pin.directories_size();
    if (top == DirectoryTree::kNone) continue;
    pinned_.insert(top);
    tops[pin.number()] = top;
    choose(top).place = static_cast<int>(pin.group());
    choose(top).pin_number = pin.number();
    choose(top).movable = pin.by_policy();
  }
  KeepStraysOfHandPins(layout);
  for (size_t i = 0; i < items_.size(); ++i) {
    int at = items_[i].directory;
    // A directory that is newer than the tree still shows which pin it was made under.
    if (at == DirectoryTree::kNone && tops.contains(items_[i].pin_number))
      at = tops.at(items_[i].pin_number);
    for (; at != DirectoryTree::kNone; at = tree_[at].parent) {
      if (const auto found = chosen.find(at); found != chosen.end())
        candidates_[found->second].items.push_back(i);
    }
  }
}

void CostModel::KeepStraysOfHandPins(const rules::ClusterLayout& layout) {
  std::set<uint32_t> by_hand;
  for (const v1::Pin& pin : layout.map().pins()) {
    if (!pin.by_policy()) by_hand.insert(pin.number());
  }
  if (by_hand.empty()) return;
  auto is_by_hand = [&](int index) {
    const std::optional<Placement::Pin> pin = layout.placement().PinOf(tree_[index].id);
    return pin && by_hand.contains(pin->number);
  };
  for (int index = 1; index < std::ssize(tree_.directories()); ++index) {
    if (is_by_hand(index) && !is_by_hand(tree_[index].parent)) pinned_.insert(index);
  }
  for (Candidate& candidate : candidates_) {
    if (candidate.is_subtree() && is_by_hand(candidate.directory)) candidate.movable = false;
  }
}

void CostModel::Place(const Candidate& candidate, int place, Item& item) {
  if (!candidate.is_subtree()) {
    item.rule = place;
  } else if (place != kByHash || item.pin_number == candidate.pin_number) {  // Inner pins stay.
    item.pin = place;
  }
}

void CostModel::Charge(const Item& item, Charges& charges) const {
  const double busy = BusyWith(item.demand, times_);
  if (item.pin != kByHash) {
    charges.own[item.pin] += busy;
  } else if (item.demand.listings > 0) {
    charges.even += (busy + (groups_ - 1) * item.demand.listings * times_.listing) / groups_;
  } else if (item.rule == kByPathWalk) {  // Any group is asked first.
    const double hop = (item.demand.reads + item.demand.writes) * times_.forward / groups_;
    charges.even += hop;
    charges.own[item.walked] += busy - hop;
  } else {
    charges.own[item.rule == kByHash ? item.hashed : item.rule] += busy;
  }
}

CostModel::Loads CostModel::LoadsOf(const Candidate& candidate, int place) const {
  Charges charges{Loads(groups_)};
  for (const size_t index : candidate.items) {
    Item item = items_[index];
    if (place != candidate.place) Place(candidate, place, item);
    Charge(item, charges);
  }
  for (double& load : charges.own) load += charges.even;
  return charges.own;
}

Activity CostModel::ActivityOf(const Candidate& candidate) const {
  Activity activity;
  for (const size_t index : candidate.items) {
    activity.reads += items_[index].demand.reads;
    activity.writes += items_[index].demand.writes;
    activity.listings += items_[index].demand.listings;
  }
  const Loads loads = LoadsOf(candidate, candidate.place);
  activity.busy_seconds = std::accumulate(loads.begin(), loads.end(), 0.0);
  return activity;
}

SubtreeFeatures CostModel::FeaturesOf(const Candidate& subtree) const {
  auto ratio = [](auto part, auto whole) {
    return whole == 0 ? 0 : static_cast<double>(part) / static_cast<double>(whole);
  };
  const DirectoryTree::Directory& own = tree_[subtree.directory];
  const Activity activity = ActivityOf(subtree);
  const double reads = activity.reads + activity.listings;
  const double all = total_.reads + total_.writes + total_.listings;
  return {ratio(own.depth, deepest_),
          ratio(own.files, tree_[0].files),
          ratio(own.directories, tree_[0].directories),
          ratio(reads, all),
          ratio(activity.writes, all),
          ratio(activity.writes, reads + activity.writes),
          ratio(own.directories, own.directories + own.files)};
}

double CostModel::LeastLoad() const {
  double busy = 0;
  for (const Item& item : items_) busy += BusyWith(item.demand, times_);
  return busy / groups_;
}

double CostModel::UnknownShare() const {
  return unknown_seconds_ == 0 ? 0 : unknown_seconds_ / (LeastLoad() * groups_);
}

bool CostModel::Contains(int outer, int inner) const {
  while (inner > outer) inner = tree_[inner].parent;
  return inner == outer;
}

// A job that works its way through a tree is done with a directory or a name by the time it moves.
bool CostModel::StaysBusy(const Candidate& candidate) const {
  return std::ranges::any_of(candidate.items,
                             [&](size_t i) { return items_[i].demand.first <= 0.5; }) &&
         std::ranges::any_of(candidate.items,
                             [&](size_t i) { return items_[i].demand.last >= 0.75; });
}

bool CostModel::MayMove(const Candidate& candidate) const {
  if (!candidate.movable || (candidate.place == kByHash && !StaysBusy(candidate))) return false;
  // Half of each table is left to people and to the count balancer.
  if (!candidate.is_subtree())
    return candidate.place != kByHash || exceptions_ < kMaxExceptions / 2;
  const int top = candidate.directory;
  if (std::ranges::any_of(pinned_, [&](int other) {
        return other != top && (Contains(other, top) || Contains(top, other));
      }))
    return false;
  const uint64_t fair = (tree_[0].files + tree_[0].directories) / groups_;
  return candidate.place != kByHash ||
         (pins_ < kMaxPins / 2 &&
          pinned_directories_ + tree_[top].directories < kMaxPinnedDirectories / 2 &&
          candidate.inodes <= std::max(fair, kSmallSubtreeInodes));
}

std::vector<std::pair<int, CostModel::Loads>> CostModel::Alternatives(
    const Candidate& candidate) const {
  Loads rest = LoadsOf(candidate, candidate.place);
  const double migration =
      migration_share_ * static_cast<double>(candidate.inodes) * times_.moved_inode / groups_;
  for (uint32_t group = 0; group < groups_; ++group)
    rest[group] = loads_[group] - rest[group] + migration;
  // The groups differ only in what they have already, so the least loaded is the one to try.
  const auto idlest = static_cast<int>(std::ranges::min_element(rest) - rest.begin());
  std::vector<std::pair<int, Loads>> alternatives;
  for (const int place : {kByHash, idlest, kByPathWalk}) {
    if (place == candidate.place || (place == kByPathWalk && candidate.is_subtree()) ||
        (place == kByHash && candidate.counted))
      continue;
    Loads& loads = alternatives.emplace_back(place, LoadsOf(candidate, place)).second;
    for (uint32_t group = 0; group < groups_; ++group) loads[group] += rest[group];
  }
  return alternatives;
}

CostModel::Loads CostModel::LoadsWith(const Candidate& candidate, int place) const {
  const Loads present = LoadsOf(candidate, candidate.place);
  Loads loads = LoadsOf(candidate, place);
  for (uint32_t group = 0; group < groups_; ++group) loads[group] += loads_[group] - present[group];
  return loads;
}

double CostModel::MigrationSeconds(const Candidate& candidate) const {
  const double each = times_.moved_inode / groups_;
  if (candidate.is_subtree()) return static_cast<double>(candidate.inodes) * each;
  // Every group looks the name up in every directory.
  return static_cast<double>(std::max<uint64_t>(candidate.inodes, tree_.directories().size())) *
         (times_.read + each);
}

void CostModel::Apply(size_t candidate, int place, Loads loads) {
  Candidate& moved = candidates_[candidate];
  for (const size_t index : moved.items) Place(moved, place, items_[index]);
  if (moved.place == kByHash) ++(moved.is_subtree() ? pins_ : exceptions_);
  if (moved.is_subtree() && place == kByHash) pinned_.erase(moved.directory);
  if (moved.is_subtree() && place != kByHash) {
    pinned_.insert(moved.directory);
    pinned_directories_ += tree_[moved.directory].directories + 1;
  }
  moved.place = place;
  moved.movable = false;
  loads_ = std::move(loads);
}

}  // namespace kestrelfs::libfs
