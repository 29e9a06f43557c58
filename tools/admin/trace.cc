// Admin::RecordTrace. MNodes know keys, so the recorder keeps the tree that turns them into paths.
#include <thread>

#include "common/base/random.h"
#include "kestrelfs/admin.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/path_error.h"
#include "tools/balance/directory_tree.h"

namespace kestrelfs {

namespace {

using TraceVisitor = std::function<absl::Status(const TraceEvent&)>;

// Turns the keys in events into paths. It follows the mkdirs, renames and rmdirs among them, so it
// must get the events in order.
class TracedTree {
 public:
  TracedTree(const libfs::DirectoryTree& tree, uint64_t top) : top_(top) {
    for (const libfs::DirectoryTree::Directory& directory : tree.directories()) {
      if (directory.parent != libfs::DirectoryTree::kNone)
        Enter({tree[directory.parent].id, directory.name}, directory.id);
    }
  }

  // Nothing for what is outside the top.
  std::optional<TraceEvent> Follow(const v1::Event& event) {
    using Kind = TraceEvent::Kind;
    static constexpr std::array kKinds = {Kind::kStat,  Kind::kRead,   Kind::kMiss,
                                          Kind::kList,  Kind::kWrite,  Kind::kSetAttributes,
                                          Kind::kMkdir, Kind::kUnlink, Kind::kRename};
    if (static_cast<size_t>(event.kind()) >= kKinds.size()) return std::nullopt;
    const Place place{event.key().parent(), event.key().name()};
    const Place next{event.new_key().parent(), event.new_key().name()};
    TraceEvent traced{kKinds[event.kind()], event.time_ns(), PathOf(place), PathOf(next)};
    if (event.kind() == v1::Event::MKDIR) Enter(place, event.inode_id());
    if (const auto found = ids_.find(place);
        found != ids_.end() && (traced.kind == Kind::kUnlink || traced.kind == Kind::kRename)) {
      const uint64_t id = found->second;
      ids_.erase(found);
      places_.erase(id);
      traced.kind == Kind::kRename ? Enter(next, id) : void(traced.kind = Kind::kRmdir);
    }
    if (traced.path.empty() || (traced.kind == Kind::kRename && traced.new_path.empty()))
      return std::nullopt;
    return traced;
  }

 private:
  using Place = std::pair<uint64_t, std::string>;

  void Enter(const Place& place, uint64_t id) {
    if (places_.size() >= 2 * kMaxSurveyedDirectories) return;
    places_[id] = place;
    ids_[place] = id;
  }

  // Empty if it is not below the top. Events out of order could make a loop, which the length ends.
  std::string PathOf(const Place& place) const {
    std::string path = place.second.empty() ? "" : '/' + place.second;
    for (uint64_t at = place.first; at != top_;) {
      const auto found = places_.find(at);
      if (found == places_.end() || path.size() > kMaxPathBytes) return "";
      path.insert(0, '/' + found->second.second);
      at = found->second.first;
    }
    return path.empty() ? "/" : path;
  }

  const uint64_t top_;
  absl::flat_hash_map<uint64_t, Place> places_;
  absl::flat_hash_map<Place, uint64_t> ids_;
};

// Polls the MNodes for their events and merges those by time, on the thread of one
// Admin::RecordTrace call. It holds an event back until no MNode can have an older one.
class TraceRecorder {
 public:
  explicit TraceRecorder(const libfs::Context& context) : context_(context) {}

  // Returns whether some MNode has more.
  absl::StatusOr<bool> Fetch(bool stop) {
    KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_.session());
    KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, session->transport().View());
    libfs::Batch batch(context_);
    for (uint32_t group = 0; group < view->groups(); ++group) {
      v1::TraceOp& op = *batch.AddForGroup(group).mutable_trace();
      op.set_recorder(id_);
      op.set_stop(stop);
    }
    batch.Run();
    // Those of the last round are older than all that the MNodes still have.
    settled_ns_ = newest_ns_;
    bool more = false;
    for (size_t i = 0; i < batch.size(); ++i) {
      if (batch.result(i)->error() != libfs::kGroupIsGone) KFS_RETURN_IF_ERROR(batch.status(i));
      const v1::Trace& trace = batch.result(i)->trace();
      held_.insert(held_.end(), trace.events().begin(), trace.events().end());
      missed_ += trace.dropped();
      if (trace.events().empty()) continue;
      newest_ns_ = std::max(newest_ns_, trace.events().rbegin()->time_ns());
      if (trace.more()) settled_ns_ = std::min(settled_ns_, trace.events().rbegin()->time_ns());
      more |= trace.more();
    }
    return more;
  }

  absl::Status Run(std::string_view path, uint64_t top, const std::function<bool()>& stop,
                   const TraceVisitor& visit) {
    KFS_ASSIGN_OR_RETURN(const libfs::DirectoryTree tree,
                         libfs::DirectoryTree::Scan(context_, path, top, kMaxSurveyedDirectories));
    if (!tree.whole())
      return libfs::About(path, Error(EFBIG, "it has too many directories to trace"));
    TracedTree paths(tree, top);
    for (bool last = false, more = false; !last;) {
      if (!more) std::this_thread::sleep_for(std::chrono::milliseconds(50));
      last = stop();
      // It cannot wait until the MNodes have nothing, which under load may be never.
      for (size_t pages = last ? kMaxTraceBytes / kMessageTargetBytes + 1 : 1; pages > 0;
           pages = more ? pages - 1 : 0) {
        KFS_ASSIGN_OR_RETURN(more, Fetch(/*stop=*/false));
      }
      std::ranges::stable_sort(held_, {}, &v1::Event::time_ns);
      const auto end = last ? held_.end()
                            : std::ranges::upper_bound(held_, settled_ns_, {}, &v1::Event::time_ns);
      for (auto event = held_.begin(); event != end; ++event) {
        if (const std::optional<TraceEvent> traced = paths.Follow(*event))
          KFS_RETURN_IF_ERROR(visit(*traced));
      }
      held_.erase(held_.begin(), end);
    }
    return absl::OkStatus();
  }

  uint64_t missed() const { return missed_; }

 private:
  const libfs::Context& context_;
  const uint64_t id_ = RandomId();
  std::vector<v1::Event> held_;
  int64_t newest_ns_ = 0;
  int64_t settled_ns_ = 0;
  uint64_t missed_ = 0;
};

}  // namespace

absl::StatusOr<uint64_t> Admin::RecordTrace(std::string_view path,
                                            const std::function<bool()>& stop,
                                            const TraceVisitor& visit) const {
  if (context_->fixed_user()) return Error(EPERM, "this needs an admin token");
  const std::shared_ptr<const libfs::Context> root = context_->As({});
  KFS_ASSIGN_OR_RETURN(const FileInfo top, Client(root).Stat(path));
  TraceRecorder recorder(*root);
  absl::Status status = recorder.Fetch(/*stop=*/false).status();
  if (status.ok()) status = recorder.Run(path, top.inode, stop, visit);
  recorder.Fetch(/*stop=*/true).IgnoreError();  // It also ends by itself.
  KFS_RETURN_IF_ERROR(status);
  return recorder.missed();
}

}  // namespace kestrelfs
