#include "tools/admin/fsck.h"

#include <sys/stat.h>

#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/records.h"
#include "common/rules/usage.h"
#include "tools/admin/content_check.h"
#include "tools/admin/snapshot.h"

namespace kestrelfs::libfs {

namespace {

// With no name, it stands for the inode `parent` itself.
struct Place {
  uint64_t parent = 0;
  std::string name;
};

// What one group has in one directory, as its delta record should say.
struct EntryCounts {
  int64_t children = 0;
  int64_t subdirectories = 0;
  int64_t files = 0;
  int64_t stubs = 0;
  uint64_t bytes = 0;

  bool operator==(const EntryCounts&) const = default;
};

// A hard-linked inode's own count of its names, beside the stubs that were found.
struct LinkedInode {
  int64_t links = 0;  // 0 if the inode is missing.
  uint32_t type = 0;
  std::string link_target;
  int64_t stubs = 0;
  Place a_stub;
};

Fix FixAt(KeyView key, std::optional<uint32_t> group = std::nullopt) {
  Fix fix{group};
  rules::SetKey(key, *fix.op.mutable_key());
  return fix;
}

Fix DropFix(KeyView key, uint64_t id, std::optional<uint32_t> group = std::nullopt) {
  Fix fix = FixAt(key, group);
  fix.op.set_drop(id);
  return fix;
}

Fix LostAndFoundFix(uint64_t id, uint32_t mode) {
  Fix fix = FixAt({0, Cat(id)});
  fix.into_lost_and_found = true;
  fix.op.mutable_insert()->set_id(id);
  fix.op.mutable_insert()->set_mode(mode);
  return fix;
}

// The snapshot that needs a version, or that may, if the pruner has yet to say. Null for none.
const v1::Snapshot* HolderOf(const v1::Catalog& catalog, const v1::Version& version) {
  const v1::Snapshot* newest = nullptr;
  for (const v1::Snapshot& snapshot : catalog.snapshots()) {
    if (snapshot.pending() || snapshot.number() > version.until()) continue;
    if (snapshot.number() == version.holder()) return &snapshot;
    if (snapshot.number() > version.inode().since()) newest = &snapshot;
  }
  return newest;
}

// One CheckVolume call, on the caller's thread. It checks a group at a time, and then what spans
// the groups: the tree, the hard links and the inode ids.
class VolumeChecker {
 public:
  VolumeChecker(const VolumeSnapshot& snapshot, const FsckOptions& options, FsckReport& report)
      : snapshot_(snapshot), options_(options), report_(report) {}

  absl::StatusOr<std::vector<Finding>> Run() {
    // The map is a few seconds late to say so.
    const v1::ClusterMap& map = snapshot_.layout().map();
    const auto usages = snapshot_.transport().UsageOfStores(map);
    for (int i = 0; i < map.stores_size(); ++i) {
      if (ErrorNumber(usages[i].status()) == ECONNREFUSED) down_.insert(map.stores(i).id());
    }
    for (uint32_t group = 0; group < snapshot_.layout().groups(); ++group)
      KFS_RETURN_IF_ERROR(CheckGroup(group));
    report_.skipped_stores.assign(skipped_stores_.begin(), skipped_stores_.end());
    report_.snapshots =
        std::ranges::count(snapshot_.layout().catalog().snapshots(), false, &v1::Snapshot::pending);
    CheckTree();
    CheckLinks();
    std::ranges::sort(ids_);
    for (size_t i = 1; i < ids_.size(); ++i) {
      if (ids_[i] == ids_[i - 1]) Report({ids_[i]}, Cat("inode ", ids_[i], " is stored twice"));
    }
    for (size_t i = 0; i < findings_.size(); ++i) {
      findings_[i].problem.path = PathOf(places_[i]);
      // The fixes would spread the loss to the good replicas.
      if (replica_damaged_) findings_[i].fixes.clear();
    }
    return std::move(findings_);
  }

 private:
  void Report(Place place, std::string description, std::vector<Fix> fixes = {},
              Verdict verdict = Verdict::kDamaged) {
    // Those that are out of reach must not crowd out what is damaged.
    const bool is_damage = verdict != Verdict::kOutOfReach;
    if (findings_.size() >= FsckReport::kMaxProblems / (is_damage ? 1 : 2)) return;
    places_.push_back(std::move(place));
    findings_.push_back(
        {{"", std::move(description), is_damage}, std::move(fixes), verdict == Verdict::kRepaired});
  }

  absl::Status Scan(uint32_t group, v1::ScanOp::Table table, VolumeSnapshot::Visitor visit) {
    return snapshot_.Scan(group, table, [&](const v1::Records& page) {
      for (const v1::Records::Damage& damage : page.damaged()) {
        const bool keyed = table == v1::ScanOp::ENTRIES || table == v1::ScanOp::DEPARTURES ||
                           table == v1::ScanOp::VERSIONS;
        const bool replicated = snapshot_.layout().map().replicas() > 1 && keyed;
        replica_damaged_ |= replicated;
        Fix drop = FixAt(keyed ? rules::ViewOf(damage.key()) : KeyView{}, group);
        drop.op.set_table(table);
        drop.op.set_drop_damaged(damage.raw_key());
        Report(keyed || table == v1::ScanOp::DELTAS
                   ? Place{damage.key().parent(), damage.key().name()}
                   : Place(),
               Cat(Printable(damage.detail()),
                   replicated
                       ? Cat("; restart the primary of mnode group ", group, " on an empty folder")
                       : ""),
               {drop});
      }
      return visit(page);
    });
  }

  absl::Status CheckGroup(uint32_t group) {
    counts_.clear();
    usages_.clear();
    KFS_RETURN_IF_ERROR(Scan(group, v1::ScanOp::ENTRIES, [&](const v1::Records& page) {
      for (const v1::Entry& entry : page.entries()) CheckEntry(group, entry);
      return CheckContents(snapshot_.transport(), page, options_, down_, skipped_stores_,
                           link_outage_,
                           [this](const v1::Key& key, std::string problem, Verdict verdict) {
                             Report({key.parent(), key.name()}, std::move(problem), {}, verdict);
                           });
    }));
    KFS_RETURN_IF_ERROR(CheckDeltas(group));
    for (const v1::ScanOp::Table table : {v1::ScanOp::VERSIONS, v1::ScanOp::DELTA_VERSIONS})
      KFS_RETURN_IF_ERROR(
          Scan(group, table, [&](const v1::Records& page) { return CheckVersions(group, page); }));
    KFS_RETURN_IF_ERROR(
        Scan(group, v1::ScanOp::GARBAGE, [](const v1::Records&) { return absl::OkStatus(); }));
    KFS_RETURN_IF_ERROR(Scan(group, v1::ScanOp::DEPARTURES, [&](const v1::Records& page) {
      for (const v1::Departure& departure : page.departures()) {
        const v1::Inode& orphan = departure.orphan();
        if (departure.has_orphan()) ids_.push_back(departure.inode_id());
        if (orphan.counted()) rules::AddUsage(rules::UsageOf(orphan), 1, usages_[orphan.quota()]);
      }
      return absl::OkStatus();
    }));
    return CheckUsages(group);
  }

  absl::Status CheckVersions(uint32_t group, const v1::Records& page) {
    v1::Records files;
    auto in = [&](uint64_t number) {
      return Cat("in snapshot ", Quote(snapshot_.layout().FindSnapshot(number)->name()), ", ");
    };
    for (const v1::Version& version : page.versions()) {
      const v1::Inode& inode = version.inode();
      const Place place{version.key().parent(), version.key().name()};
      if (inode.quota() != 0)
        rules::AddUsage(rules::UsageOf(static_cast<int64_t>(version.held_bytes()), 0), 1,
                        usages_[inode.quota()]);
      const v1::Snapshot* const holder = HolderOf(snapshot_.layout().catalog(), version);
      if (!version.has_inode() || holder == nullptr) continue;
      if (S_ISDIR(inode.mode())) past_directories_[inode.id()] = place;
      if (const uint32_t owner = snapshot_.layout().Owner(rules::ViewOf(version.key()));
          owner != group)
        Report(place,
               Cat(in(holder->number()), "it is on mnode ", group, " but belongs on ", owner));
      v1::Entry& file = *files.add_entries();
      *file.mutable_key() = version.key();
      file.mutable_key()->set_snapshot(holder->number());
      *file.mutable_inode() = inode;
    }
    return CheckContents(
        snapshot_.transport(), files, options_, down_, skipped_stores_, link_outage_,
        [&](const v1::Key& key, const std::string& problem, Verdict verdict) {
          Report({key.parent(), key.name()}, in(key.snapshot()) + problem, {}, verdict);
        });
  }

  void CheckEntry(uint32_t group, const v1::Entry& entry) {
    const v1::Inode& inode = entry.inode();
    const KeyView key = rules::ViewOf(entry.key());
    const Place place{key.parent, std::string(key.name)};
    if (const uint32_t owner = snapshot_.layout().Owner(key); owner != group) {
      Fix insert = FixAt(key);
      *insert.op.mutable_insert() = inode;
      Report(place, Cat("is on mnode ", group, " but belongs on ", owner),
             {insert, DropFix(key, inode.id(), group)});
    }
    if (key != KeyView{} && !CheckName(key.name).ok()) Report(place, "has an invalid name");
    EntryCounts& counts = counts_[key.parent];
    ++counts.children;
    if (inode.stub()) {
      ++counts.stubs;
      ++linked_[inode.id()].stubs;
      linked_[inode.id()].a_stub = place;
      return;
    }
    ids_.push_back(inode.id());
    rules::AddUsage(rules::UsageOf(inode), 1, usages_[0]);
    if (inode.quota() != 0) rules::AddUsage(rules::UsageOf(inode), 1, usages_[inode.quota()]);
    if (inode.links() > 0) {
      LinkedInode& linked = linked_[inode.id()];
      linked = {inode.links(), inode.mode() & S_IFMT, inode.link_target(), linked.stubs,
                linked.a_stub};
    }
    ++(S_ISDIR(inode.mode())   ? report_.directories
       : S_ISLNK(inode.mode()) ? report_.symlinks
                               : report_.files);
    if (S_ISDIR(inode.mode())) {
      ++counts.subdirectories;
      directories_[inode.id()] = place;
    } else if (S_ISREG(inode.mode())) {
      ++counts.files;
      report_.bytes += inode.size();
      if (inode.linked_bytes() > 0) ++report_.linked_files;
      counts.bytes += inode.size();
    }
  }

  absl::Status CheckDeltas(uint32_t group) {
    for (const auto& [directory, counts] : counts_) parents_.insert(directory);
    KFS_RETURN_IF_ERROR(Scan(group, v1::ScanOp::DELTAS, [&](const v1::Records& page) {
      for (const v1::Records::DirectoryDelta& record : page.deltas()) {
        const v1::Delta& delta = record.delta();
        const EntryCounts& counted = counts_[record.directory()];
        if (counted.children == 0) childless_.emplace_back(record.directory(), group);
        if (counted == EntryCounts{delta.children(), delta.subdirectories(), delta.files(),
                                   delta.stubs(), static_cast<uint64_t>(delta.bytes())})
          counts_.erase(record.directory());
      }
      return absl::OkStatus();
    }));
    for (const auto& [directory, counts] : counts_) {
      Fix recount{group};
      recount.op.set_recount(directory);
      Report({directory},
             Cat("the delta record on mnode ", group, " does not match its ", counts.children,
                 " entries of ", counts.bytes, " bytes"),
             {recount});
    }
    return absl::OkStatus();
  }

  absl::Status CheckUsages(uint32_t group) {
    KFS_RETURN_IF_ERROR(Scan(group, v1::ScanOp::QUOTAS, [&](const v1::Records& page) {
      for (const auto& [quota, recorded] : page.usages())
        rules::AddUsage(recorded, -1, usages_[quota]);
      return absl::OkStatus();
    }));
    // Damaged records are missing from the count, and are dropped first.
    if (std::ranges::any_of(findings_, [](const Finding& one) {
          return !one.fixes.empty() && one.fixes.front().op.has_drop_damaged();
        }))
      return absl::OkStatus();
    for (const auto& [quota, missing] : usages_) {
      if (missing.bytes() == 0 && missing.files() == 0) continue;
      Fix adjust{group};
      adjust.op.mutable_adjust()->set_quota(quota);
      *adjust.op.mutable_adjust()->mutable_change() = missing;
      const v1::Quota* const known = rules::FindQuota(snapshot_.layout().map(), quota);
      Report({known == nullptr ? kRootId : known->directory()},
             Cat("the usage on mnode ", group, " is off by ", missing.files(), " files and ",
                 missing.bytes(), " bytes"),
             {adjust});
    }
    return absl::OkStatus();
  }

  // Every directory that has children must exist, and lead up to the root.
  void CheckTree() {
    if (!directories_.contains(kRootId)) {
      Fix root = FixAt({});
      root.op.mutable_insert()->set_id(kRootId);
      root.op.mutable_insert()->set_mode(S_IFDIR | 0755);
      Report({}, "the root is missing", {root});
    }
    for (const auto& [directory, group] : childless_) {
      if (directory <= kRootId || directories_.contains(directory) || parents_.contains(directory))
        continue;
      Fix forget{group};
      forget.op.set_forget(directory);
      Report({directory}, "has records, but is no directory", {forget});
    }
    // From a directory to the one whose climb first came through it.
    absl::flat_hash_map<uint64_t, uint64_t> climbed;
    for (const uint64_t start : parents_) {
      if (start > kRootId && !directories_.contains(start))
        Report({start}, Cat("has entries, but no name; a repair makes it /lost+found/", start),
               {LostAndFoundFix(start, S_IFDIR | 0700)});
      for (auto at = directories_.find(start); at != directories_.end();
           at = directories_.find(at->second.parent)) {
        const auto [visit, first] = climbed.emplace(at->first, start);
        if (!first && visit->second == start)
          Report(at->second, "is its own ancestor",
                 {DropFix({at->second.parent, at->second.name}, at->first)});
        if (!first) break;
      }
    }
  }

  void CheckLinks() {
    for (const auto& [id, linked] : linked_) {
      if (linked.links == linked.stubs) continue;
      if (linked.links == 0) {
        Report(linked.a_stub, "the file behind this hard link is missing",
               {DropFix({linked.a_stub.parent, linked.a_stub.name}, id)});
      } else if (linked.stubs == 0) {
        Fix name = LostAndFoundFix(id, linked.type);
        name.op.mutable_insert()->set_stub(true);
        name.op.mutable_insert()->set_link_target(linked.link_target);
        Report({id}, Cat("has no name; a repair makes it /lost+found/", id), {name});
      } else {
        Fix count = FixAt(HomeKey(id).view());
        count.op.set_add_links(linked.stubs - linked.links);
        Report(linked.a_stub, Cat("its link count is off by ", linked.links - linked.stubs),
               {count});
      }
    }
  }

  std::string PathOf(const Place& place) const {
    if (place.parent == 0 && !place.name.empty()) {  // The home of a hard link.
      const auto linked = linked_.find(std::strtoull(place.name.c_str(), nullptr, 10));
      return linked != linked_.end() && linked->second.a_stub.parent != 0
                 ? PathOf(linked->second.a_stub)
                 : Cat("<inode ", place.name, ">");
    }
    std::string path = place.name.empty() ? "" : Cat("/", place.name);
    for (uint64_t id = place.parent; id > kRootId;) {
      const auto& known = directories_.contains(id) ? directories_ : past_directories_;
      const auto directory = known.find(id);
      if (directory == known.end() || path.size() > kMaxPathBytes)
        return Cat("<inode ", id, ">", path);
      path = Cat("/", directory->second.name, path);
      id = directory->second.parent;
    }
    return path.empty() ? "/" : path;
  }

  const VolumeSnapshot& snapshot_;
  const FsckOptions options_;
  FsckReport& report_;
  std::vector<Finding> findings_;
  std::vector<Place> places_;  // In step with them.
  bool replica_damaged_ = false;
  std::set<uint32_t> down_;
  std::set<uint32_t> skipped_stores_;
  absl::Status link_outage_;

  absl::flat_hash_map<uint64_t, Place> directories_;
  absl::flat_hash_map<uint64_t, Place> past_directories_;  // Of snapshots, to name their files.
  absl::flat_hash_set<uint64_t> parents_;
  std::vector<std::pair<uint64_t, uint32_t>> childless_;  // Delta records, with their groups.
  std::vector<uint64_t> ids_;
  absl::flat_hash_map<uint64_t, LinkedInode> linked_;

  // Of one group.
  absl::flat_hash_map<uint64_t, EntryCounts> counts_;
  std::map<uint32_t, v1::Usage> usages_;
};

}  // namespace

absl::StatusOr<std::vector<Finding>> CheckVolume(const Context& context, const FsckOptions& options,
                                                 FsckReport& report) {
  KFS_ASSIGN_OR_RETURN(const auto snapshot, VolumeSnapshot::Take(context));
  KFS_RETURN_IF_ERROR(snapshot->CheckNotRestoring());
  return VolumeChecker(*snapshot, options, report).Run();
}

}  // namespace kestrelfs::libfs
