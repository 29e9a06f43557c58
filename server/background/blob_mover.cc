#include "server/background/blob_mover.h"

#include <algorithm>
#include <utility>

#include "common/base/strings.h"
#include "common/kv/record.h"
#include "common/kv/replicator.h"
#include "common/rules/copies.h"
#include "common/rules/records.h"
#include "server/namespace/expect_contents.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {
namespace {

// So little that a change of the rate soon shows.
uint64_t StepBytes(const v1::ClusterMap& map) {
  return std::clamp<uint64_t>(rules::SpreadRate(map.spread()) / map.groups_size() / 4, 1,
                              kMaxRepairBytes);
}

}  // namespace

BlobMover::BlobMover(Scheduler& scheduler, kv::Database& database, uint32_t group,
                     security::ChannelCredentialsPtr credentials,
                     std::function<rpc::ViewPtr()> view)
    : scheduler_(scheduler),
      database_(database),
      group_(group),
      view_(std::move(view)),
      copier_(scheduler, std::move(credentials)),
      thread_(scheduler, std::chrono::milliseconds(500), [this](const StopSignal& stop) {
        absl::StatusOr<bool> more = true;
        while (more.value_or(false) && !stop.stopped()) more = MovePage(stop);
        if (!kv::IsUnavailable(more.status()))
          failures_.Note(Cat("mnode ", group_, " cannot spread its copies"), more.status());
      }) {}

absl::StatusOr<bool> BlobMover::MovePage(const StopSignal& stop) {
  const rpc::ViewPtr view = view_();
  if (view == nullptr) return false;
  const v1::ClusterMap& map = view->map();
  // The blobs of a data node that is down would be passed over for good.
  if (map.spread().flows().empty() || rules::SpreadRate(map.spread()) == 0 || map.has_migration() ||
      std::ranges::count(map.stores(), v1::ClusterMap::Store::DOWN, &v1::ClusterMap::Store::state) >
          0)
    return false;
  Page page;
  page.repair_round = map.repair_round();
  KFS_RETURN_IF_ERROR(Choose(map, page));
  if (page.next.round() == 0) return false;
  if (!page.transfers.empty()) page.store_times = copier_.TimesOfStores(map);
  CopyAtRate(page, stop);
  if (stop.stopped()) return false;
  KFS_RETURN_IF_ERROR(Commit(page));
  return !page.next.done();
}

// It leaves `next` empty if the round is done.
absl::Status BlobMover::Choose(const v1::ClusterMap& map, Page& page) {
  return database_.Read([&](kv::Transaction& txn) {
    v1::SpreadMark mark;
    if (!kv::GetRecord(txn, kv::kMeta, kSpreadKey, mark).ok() ||
        mark.round() != map.spread().round())
      mark.Clear();
    if (mark.done()) return absl::OkStatus();
    page.next.set_round(map.spread().round());
    Shard shard(txn, group_, scheduler_.WallNanos());
    size_t visited = 0;
    uint64_t bytes = 0;
    ExpectContents(txn, mark.cursor(), kMaxPageItems, SIZE_MAX);
    txn.Scan(kEntries, mark.cursor(), [&](std::string_view key, std::string_view value) {
      if (++visited > kMaxPageItems || bytes >= StepBytes(map)) {
        page.next.set_cursor(std::string(key));
        return false;
      }
      v1::Inode inode;  // A damaged one is left for fsck.
      if (!kv::ParseRecord(key, value, inode).ok() || !shard.LoadContent(inode).ok()) return true;
      for (const v1::Extent& extent : inode.content().extents()) {
        Transfer transfer{{extent.blob()}, rules::MovesOf(map, extent.blob())};
        if (transfer.moves.empty()) continue;
        for (const rules::CopyMove& move : transfer.moves) transfer.item.targets.push_back(move.to);
        bytes += extent.blob().size() * transfer.moves.size();
        page.transfers.emplace(rules::IdOf(extent.blob()), std::move(transfer));
        if (page.keys.empty() || page.keys.back() != key) page.keys.emplace_back(key);
      }
      return true;
    });
    page.next.set_done(page.next.cursor().empty());
    return absl::OkStatus();
  });
}

void BlobMover::CopyAtRate(Page& page, const StopSignal& stop) {
  for (auto next = page.transfers.begin(); next != page.transfers.end() && !stop.stopped();) {
    const rpc::ViewPtr view = view_();
    const Instant start = scheduler_.Now();
    std::vector<BlobRepair::Item*> step;
    uint64_t bytes = 0;
    for (; next != page.transfers.end() && bytes < StepBytes(view->map()); ++next) {
      step.push_back(&next->second.item);
      bytes += step.back()->blob.size() * step.back()->targets.size();
    }
    copier_.Copy(view->map(), step);
    moved_bytes_ += bytes;
    auto is_early = [&] {
      const std::chrono::duration<double> spent = scheduler_.Now() - start;
      return spent.count() * static_cast<double>(rules::SpreadRate(view_()->map().spread())) <
             static_cast<double>(bytes * view->groups());
    };
    while (is_early() && !stop.stopped())
      scheduler_.SleepUntil(scheduler_.Now() + std::chrono::milliseconds(10));
  }
}

absl::Status BlobMover::Commit(const Page& page) {
  return database_.Write([&](kv::Transaction& txn) {
    // The view may lag behind a map that has begun a migration or a drain.
    v1::ClusterMap map;
    if (!page.keys.empty())
      KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kv::kMeta, kMapKey, map).status());
    if (map.has_migration()) return Error(kv::kNotServing, "files are being moved");
    // No repair sees the new copies until now, so they may be among those that were lost.
    if (!page.keys.empty() && map.repair_round() != page.repair_round)
      return Error(kv::kNotServing, "a data node has lost blobs");
    Shard shard(txn, group_, scheduler_.WallNanos());
    for (const std::string& encoded : page.keys) {
      const KeyView key = KeyView::Decode(encoded);
      v1::Inode inode;
      if (!shard.Get(key, inode).value_or(false) || shard.LockHolder(key).value_or(1) != 0 ||
          !shard.LoadContent(inode).ok())
        continue;
      bool changed = false;
      for (v1::Extent& extent : *inode.mutable_content()->mutable_extents())
        changed |= Relist(shard, map, page, inode, *extent.mutable_blob());
      if (changed) shard.Rewrite(key, inode);
    }
    kv::PutRecord(txn, kv::kMeta, kSpreadKey, page.next);
    return absl::OkStatus();
  });
}

bool BlobMover::Relist(Shard& shard, const v1::ClusterMap& map, const Page& page,
                       const v1::Inode& inode, v1::Blob& blob) {
  const auto found = page.transfers.find(rules::IdOf(blob));
  if (found == page.transfers.end() || blob.share() != 0 ||
      !std::ranges::equal(found->second.item.blob.stores(), blob.stores()))
    return false;
  bool changed = false;
  for (const auto [from, to] : found->second.moves) {
    const v1::ClusterMap::Store* const taker = rules::FindStore(map, to);
    const auto time = page.store_times.find(from);
    if (std::ranges::count(found->second.item.added, to) == 0 || time == page.store_times.end() ||
        taker == nullptr || taker->draining() || taker->state() != v1::ClusterMap::Store::UP)
      continue;
    *std::ranges::find(*blob.mutable_stores(), from) = to;
    v1::Garbage old;
    *old.add_blobs() = blob;
    old.mutable_blobs(0)->clear_stores();
    old.mutable_blobs(0)->add_stores(from);
    old.set_time_ns(shard.now_ns());
    old.set_inode_id(inode.id());
    old.set_generation(inode.generation());
    old.set_moved_at(time->second);
    std::string key = found->first.Encode();
    AppendU32(key, from);
    kv::PutRecord(shard.txn(), kGarbage, key, old);
    changed = true;
  }
  return changed;
}

}  // namespace kestrelfs::server
