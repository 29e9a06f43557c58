#include "libfs/fsck.h"

#include <algorithm>
#include <thread>

#include "absl/container/flat_hash_map.h"
#include "common/status.h"
#include "common/strings.h"
#include "libfs/batch.h"
#include "libfs/content_check.h"

namespace kestrelfs::libfs {

namespace {

struct Place {
  uint64_t parent;
  std::string name;
};

struct Tally {
  int64_t children = 0;
  int64_t subdirectories = 0;
  uint64_t bytes = 0;

  bool operator==(const Tally&) const = default;
};

class Checker {
 public:
  Checker(const Context& context, Transport& transport, const FsckOptions& options)
      : context_(context),
        transport_(transport),
        options_(options),
        view_(transport.known_view()) {}

  absl::StatusOr<FsckReport> Run() {
    for (uint32_t group = 0; group < view_->groups(); ++group)
      KFS_RETURN_IF_ERROR(CheckGroup(group));
    CheckTree();
    CheckIds();
    for (const auto& [place, description] : problems_)
      report_.problems.push_back({PathOf(place), description});
    std::sort(report_.problems.begin(), report_.problems.end());
    return std::move(report_);
  }

 private:
  void Report(Place place, std::string description) {
    if (problems_.size() < FsckReport::kMaxProblems)
      problems_.emplace_back(std::move(place), std::move(description));
  }

  void Report(const v1::Key& key, std::string description) {
    Report(Place{key.parent(), key.name()}, std::move(description));
  }

  absl::Status Scan(uint32_t group, v1::ScanOp::Table table,
                    absl::FunctionRef<absl::Status(const v1::Records&)> visit) {
    std::string cursor;
    do {
      Batch batch(context_);
      v1::ScanOp& scan = *batch.AddForGroup(group).mutable_scan();
      scan.set_table(table);
      scan.set_cursor(cursor);
      batch.Run();
      KFS_RETURN_IF_ERROR(batch.status(0));
      const v1::Records& page = batch.result(0)->records();
      for (const v1::Records::Damage& damage : page.damaged())
        Report(damage.key(), Printable(damage.detail()));
      KFS_RETURN_IF_ERROR(visit(page));
      cursor = page.cursor();
    } while (!cursor.empty());
    return absl::OkStatus();
  }

  absl::Status CheckGroup(uint32_t group) {
    absl::flat_hash_map<uint64_t, Tally> counted;
    KFS_RETURN_IF_ERROR(Scan(group, v1::ScanOp::ENTRIES, [&](const v1::Records& page) {
      for (const v1::Entry& entry : page.entries())
        CheckEntry(group, entry, counted[entry.key().parent()]);
      return CheckContents(
          transport_, page, options_.read_data,
          [this](const v1::Key& key, std::string problem) { Report(key, std::move(problem)); });
    }));
    for (const auto& [directory, tally] : counted) parents_.push_back(directory);
    KFS_RETURN_IF_ERROR(Scan(group, v1::ScanOp::DELTAS, [&](const v1::Records& page) {
      for (const v1::Records::DirectoryDelta& record : page.deltas()) {
        const v1::Delta& delta = record.delta();
        const Tally recorded{delta.children(), delta.subdirectories(),
                             static_cast<uint64_t>(delta.bytes())};
        if (counted[record.directory()] == recorded) counted.erase(record.directory());
        parents_.push_back(record.directory());
      }
      return absl::OkStatus();
    }));
    for (const auto& [directory, tally] : counted) {
      Report(Place{directory, ""}, Cat("the delta record on mnode ", group, " does not match its ",
                                       tally.children, " entries of ", tally.bytes, " bytes"));
    }
    return Scan(group, v1::ScanOp::DEPARTURES, [&](const v1::Records& page) {
      for (const v1::Departure& departure : page.departures()) {
        if (departure.has_orphan()) ids_.push_back(departure.inode_id());
      }
      return absl::OkStatus();
    });
  }

  void CheckEntry(uint32_t group, const v1::Entry& entry, Tally& tally) {
    const v1::Inode& inode = entry.inode();
    const KeyView key = rpc::ViewOf(entry.key());
    ++tally.children;
    if (inode.stub() || inode.links() > 0)
      unmatched_links_[inode.id()] += inode.stub() ? -1 : int64_t{inode.links()};
    if (!inode.stub()) ids_.push_back(inode.id());
    if (view_->Owner(key) != group)
      Report(entry.key(), Cat("is on mnode ", group, " but belongs on ", view_->Owner(key)));
    if (key != KeyView{} && !CheckName(key.name).ok()) Report(entry.key(), "has an invalid name");
    if (inode.stub()) return;
    if (S_ISDIR(inode.mode())) {
      ++report_.directories;
      ++tally.subdirectories;
      directories_[inode.id()] = {key.parent, std::string(key.name)};
    } else if (S_ISLNK(inode.mode())) {
      ++report_.symlinks;
    } else {
      ++report_.files;
      report_.bytes += inode.size();
      tally.bytes += inode.size();
    }
  }

  // Every directory that has children must exist, and lead up to the root.
  void CheckTree() {
    if (!directories_.contains(kRootId)) Report(Place{0, ""}, "the root is missing");
    std::sort(parents_.begin(), parents_.end());
    parents_.erase(std::unique(parents_.begin(), parents_.end()), parents_.end());
    // From a directory to the one whose climb first came through it.
    absl::flat_hash_map<uint64_t, uint64_t> climbed;
    for (const uint64_t start : parents_) {
      if (start != 0 && !directories_.contains(start))
        Report(Place{start, ""}, "has records, but is no directory");
      for (auto at = directories_.find(start); at != directories_.end();
           at = directories_.find(at->second.parent)) {
        const auto [visit, first] = climbed.emplace(at->first, start);
        if (!first && visit->second == start) Report(at->second, "is its own ancestor");
        if (!first) break;
      }
    }
  }

  void CheckIds() {
    for (const auto& [id, surplus] : unmatched_links_) {
      if (surplus != 0) Report(Place{id, ""}, Cat("its link count is off by ", surplus));
    }
    std::sort(ids_.begin(), ids_.end());
    for (size_t i = 1; i < ids_.size(); ++i) {
      if (ids_[i] == ids_[i - 1])
        Report(Place{ids_[i], ""}, Cat("inode ", ids_[i], " is stored twice"));
    }
  }

  // A place with no name stands for the inode `parent` itself.
  std::string PathOf(const Place& place) const {
    if (place.parent == 0 && !place.name.empty()) return Cat("<inode ", place.name, ">");
    std::string path = place.name.empty() ? "" : Cat("/", place.name);
    for (uint64_t id = place.parent; id > kRootId;) {
      const auto directory = directories_.find(id);
      if (directory == directories_.end() || path.size() > kMaxPathBytes)
        return Cat("<inode ", id, ">", path);
      path = Cat("/", directory->second.name, path);
      id = directory->second.parent;
    }
    return path.empty() ? "/" : path;
  }

  const Context& context_;
  Transport& transport_;
  const FsckOptions options_;
  const rpc::ViewPtr view_;
  FsckReport report_;
  std::vector<std::pair<Place, std::string>> problems_;
  absl::flat_hash_map<uint64_t, Place> directories_;
  std::vector<uint64_t> parents_;
  std::vector<uint64_t> ids_;
  absl::flat_hash_map<uint64_t, int64_t> unmatched_links_;
};

}  // namespace

absl::StatusOr<FsckReport> CheckVolume(const Context& context, const FsckOptions& options) {
  KFS_ASSIGN_OR_RETURN(Session * session, context.session());
  Transport& transport = session->transport();
  // Files that are on their way between MNodes would look lost, or doubled.
  for (const Instant deadline = Now() + transport.timeout(); Now() < deadline;) {
    KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr before, transport.LatestView());
    if (before->map().has_migration()) {
      std::this_thread::sleep_for(std::chrono::milliseconds(50));
      continue;
    }
    absl::StatusOr<FsckReport> report = Checker(context, transport, options).Run();
    KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr after, transport.LatestView());
    if (after->map().placement_version() == before->map().placement_version()) return report;
  }
  return Error(EBUSY, "files are being moved between MNodes; check again afterwards");
}

}  // namespace kestrelfs::libfs
