#include "coord/ops/snapshot_taker.h"

#include <sys/stat.h>

#include <map>

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rules/walk.h"

namespace kestrelfs::coord::ops {

namespace {

// Asks the owners for each name of one walk, and keeps what they say.
class OwnerLookups final : public DirectorySource {
 public:
  OwnerLookups(const rules::ClusterLayout& layout, MNodeClient& mnodes, Instant deadline)
      : layout_(layout), mnodes_(mnodes), deadline_(deadline) {}

  absl::Status Find(KeyView key, Found& found) override {
    if (layout_.IsCatalogKey(key))
      return Error(EINVAL, "a snapshot cannot be taken of a snapshot; clone it first");
    rpc::ResultPtr& result = results_[key.Encode()];
    if (result == nullptr) result = mnodes_.LookUp(key, deadline_);
    KFS_RETURN_IF_ERROR(FirstRefusal({result}));
    found = {rules::NodeOf(result->inode()), result->inode().link_target()};
    return absl::OkStatus();
  }
  std::string_view KnownLink(KeyView) override { return {}; }

  const v1::Inode& InodeAt(KeyView key) const { return results_.at(key.Encode())->inode(); }

 private:
  const rules::ClusterLayout& layout_;
  MNodeClient& mnodes_;
  const Instant deadline_;
  std::map<std::string, rpc::ResultPtr> results_;
};

void AddGate(const v1::Inode& directory, v1::Snapshot& snapshot) {
  constexpr uint32_t kAllSearch = S_IXUSR | S_IXGRP | S_IXOTH;
  if ((directory.mode() & kAllSearch) == kAllSearch && directory.acl().empty()) return;
  v1::Inode gate;
  gate.set_mode(directory.mode());
  gate.set_uid(directory.uid());
  gate.set_gid(directory.gid());
  gate.set_acl(directory.acl());
  auto same = [&](const v1::Inode& other) {
    return other.SerializeAsString() == gate.SerializeAsString();
  };
  if (std::ranges::none_of(snapshot.gates(), same)) *snapshot.add_gates() = gate;
}

absl::Status CheckFits(const v1::ClusterMap& map, const v1::Snapshot& snapshot) {
  if (map.restoring() != 0) return Error(EINVAL, "a restore into this volume has not finished");
  if (map.last_id_range() > kLastIdRangeWithSnapshots)
    return Error(ENOSPC, "the volume has no inode numbers left for snapshots");
  if (std::ranges::count(map.catalog().snapshots(), snapshot.name(), &v1::Snapshot::name) > 0)
    return Error(EEXIST, Cat("there is a snapshot ", Quote(snapshot.name()), " already"));
  if (map.catalog().ByteSizeLong() + snapshot.ByteSizeLong() > kMaxCatalogBytes)
    return Error(ENOSPC,
                 Cat("the snapshots' paths and ACLs would pass ", HumanBytes(kMaxCatalogBytes)));
  return absl::OkStatus();
}

}  // namespace

absl::Status SnapshotTaker::Describe(std::string_view path, const Caller& caller, Instant deadline,
                                     v1::Snapshot& snapshot) {
  const rpc::ViewPtr view = maps_.view();
  OwnerLookups lookups(*view, mnodes_, deadline);
  Walked walked;
  KFS_RETURN_IF_ERROR(WalkPath(path, caller, Follow::kEnter, lookups, walked));
  if (!caller.Owns(walked.directory().uid))
    return Error(EPERM, "only a directory's owner and root may take snapshots of it");
  std::string whole = "/";
  for (size_t i = 1; i < walked.chain.size(); ++i) {
    AddGate(lookups.InodeAt(walked.chain[i - 1].key), snapshot);
    whole = JoinPath(whole, walked.chain[i].key.name);
  }
  KFS_RETURN_IF_ERROR(CheckPath(whole));
  snapshot.set_path(whole);
  snapshot.set_uid(caller.uid);
  rules::SetKey(walked.chain.back().key, *snapshot.mutable_key());
  v1::Inode& top = *snapshot.mutable_top() = lookups.InodeAt(walked.chain.back().key);
  top.set_has_xattrs(!top.xattrs().empty());
  top.clear_xattrs();
  return absl::OkStatus();
}

// One lost message would otherwise cost the whole attempt, or leave an MNode paused.
absl::Status SnapshotTaker::TellAll(const v1::Op& op, Instant deadline) {
  constexpr int kTries = 3;
  std::vector<Addressed> ops = mnodes_.ToEveryGroup(op);
  for (int tries = 1;; ++tries) {
    const std::vector<rpc::ResultPtr> results = mnodes_.Send(ops, deadline);
    std::vector<Addressed> failed;
    for (size_t i = 0; i < ops.size(); ++i) {
      if (results[i]->error() != 0) failed.push_back(std::move(ops[i]));
    }
    if (failed.empty() || tries == kTries) return FirstRefusal(results);
    ops = std::move(failed);
  }
}

absl::Status SnapshotTaker::DropPending() {
  return maps_.Update([](v1::ClusterMap& map) {
    const auto& all = map.catalog().snapshots();
    if (!all.empty() && all.rbegin()->pending())
      map.mutable_catalog()->mutable_snapshots()->RemoveLast();
    return absl::OkStatus();
  });
}

absl::Status SnapshotTaker::Tidy() {
  const rpc::ViewPtr view = maps_.view();
  if (std::ranges::none_of(view->catalog().snapshots(), &v1::Snapshot::pending))
    return absl::OkStatus();
  return barrier_.RunAlone([this] { return DropPending(); });
}

// Halfway through a window, two MNodes count the same entries. The barrier keeps the next away.
absl::Status SnapshotTaker::AwaitWindow(Instant deadline) {
  deadline = std::min(deadline, scheduler_.Now() + std::chrono::seconds(1));
  while (maps_.view()->map().migration().has_frozen_below()) {
    if (scheduler_.Now() >= deadline || !stop_.Sleep(std::chrono::milliseconds(2)))
      return BeingMoved();
  }
  return absl::OkStatus();
}

// The first release gave the name no meaning.
absl::Status SnapshotTaker::CheckNameIsFree(Instant deadline) {
  if (maps_.view()->catalog().shown()) return absl::OkStatus();
  const rpc::ResultPtr found = mnodes_.LookUp(kSnapshotsKey, deadline);
  if (found->error() == ENOENT) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(FirstRefusal({found}));
  return Error(EEXIST,
               Cat(Quote(kSnapshotsPath), " is where snapshots show; rename what is there"));
}

absl::Status SnapshotTaker::BeginEpoch(Admit admit, Instant deadline, v1::Snapshot& snapshot) {
  faults_.Reach("coord.snapshot_paused");
  KFS_RETURN_IF_ERROR(CheckNameIsFree(deadline));
  snapshot.set_time_ns(scheduler_.WallNanos());
  KFS_RETURN_IF_ERROR(maps_.Update([&](v1::ClusterMap& map) {
    KFS_RETURN_IF_ERROR(CheckFits(map, snapshot));
    KFS_RETURN_IF_ERROR(admit(map.catalog()));
    v1::Catalog& catalog = *map.mutable_catalog();
    catalog.set_epoch(catalog.epoch() + 1);
    catalog.set_shown(true);
    snapshot.set_number(catalog.epoch());
    (*catalog.add_snapshots() = snapshot).set_pending(true);
    return absl::OkStatus();
  }));
  faults_.Reach("coord.snapshot_stored");
  return TellAll(maps_.PushMapOp(), deadline);
}

absl::Status SnapshotTaker::Take(std::string_view path, const Caller& caller, Admit admit,
                                 Instant deadline, v1::Snapshot& snapshot) {
  // Nothing is paused for the sake of a group that is down.
  v1::Op op;
  op.mutable_stats();
  KFS_RETURN_IF_ERROR(TellAll(op, deadline));
  return barrier_.RunAlone([&] {
    KFS_RETURN_IF_ERROR(DropPending());
    KFS_RETURN_IF_ERROR(AwaitWindow(deadline));
    const rpc::ViewPtr view = maps_.view();
    // An earlier copy of the same request may have been just ahead.
    if (const v1::Snapshot* same = view->FindSnapshot(snapshot.name());
        same != nullptr && same->nonce() == snapshot.nonce()) {
      snapshot = *same;
      return absl::OkStatus();
    }
    const Instant limit = std::min(deadline, scheduler_.Now() + std::chrono::seconds(2));
    KFS_RETURN_IF_ERROR(Describe(path, caller, limit, snapshot));
    KFS_RETURN_IF_ERROR(CheckFits(view->map(), snapshot));
    KFS_RETURN_IF_ERROR(admit(view->catalog()));

    op.mutable_pause()->set_epoch(view->catalog().epoch() + 1);
    op.mutable_pause()->set_id(scheduler_.RandomId());
    absl::Status status = TellAll(op, limit);
    if (status.ok()) status = BeginEpoch(admit, limit, snapshot);
    op.mutable_pause()->set_resume(true);
    status.Update(TellAll(op, scheduler_.Now() + std::chrono::seconds(1)));
    if (!status.ok()) {
      DropPending().IgnoreError();  // Tidy does it otherwise.
      return status;
    }
    faults_.Reach("coord.snapshot_resumed");
    return maps_.Update([](v1::ClusterMap& map) {
      map.mutable_catalog()->mutable_snapshots()->rbegin()->clear_pending();
      return absl::OkStatus();
    });
  });
}

}  // namespace kestrelfs::coord::ops
