#include "server/background/reclaimer.h"

#include <algorithm>
#include <deque>
#include <map>
#include <set>

#include "absl/cleanup/cleanup.h"
#include "common/base/limits.h"
#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/kv/receipts.h"
#include "common/kv/record.h"
#include "common/rpc/round.h"
#include "common/rules/copies.h"
#include "common/rules/records.h"
#include "common/rules/shares.h"
#include "proto/disk.pb.h"
#include "server/namespace/content_editor.h"
#include "server/namespace/shard.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

namespace {

constexpr std::chrono::milliseconds kPassInterval{500};
constexpr std::chrono::seconds kStorePatience{5};

// The records of one page that `ripe` accepts, with their keys. Damaged ones are left for fsck.
template <typename Record, typename Predicate>
absl::StatusOr<std::vector<std::pair<std::string, Record>>> CollectPage(kv::Database& database,
                                                                        kv::Table table,
                                                                        std::string& cursor,
                                                                        Predicate ripe) {
  std::vector<std::pair<std::string, Record>> page;
  const std::string from = std::exchange(cursor, {});
  size_t visited = 0;
  size_t bytes = 0;
  KFS_RETURN_IF_ERROR(database.Read([&](kv::Transaction& txn) {
    txn.Scan(table, from, [&](std::string_view key, std::string_view value) {
      if (++visited > kMaxScanRecords || page.size() == kMaxPageItems ||
          bytes > kMessageTargetBytes) {
        cursor = key;
        return false;
      }
      Record record;
      if (kv::ParseRecord(key, value, record).ok() && ripe(record)) {
        bytes += value.size();
        page.emplace_back(key, std::move(record));
      }
      return true;
    });
    return absl::OkStatus();
  }));
  return page;
}

// Nobody can be refused this, so the MNode gives up its spare, and the next growth asks again.
void CountOrphan(Shard& shard, v1::Departure& departure) {
  departure.mutable_orphan()->set_counted(true);
  shard.PutDeparture(departure);
  v1::QuotaShare share = shard.quotas().Load(departure.orphan().quota());
  share.clear_spare();
  shard.quotas().Store(departure.orphan().quota(), share);
}

template <typename Predicate>
void RemoveBlobs(v1::Garbage& garbage, Predicate done) {
  auto& blobs = *garbage.mutable_blobs();
  blobs.erase(std::remove_if(blobs.begin(), blobs.end(), done), blobs.end());
}

}  // namespace

Reclaimer::Reclaimer(Scheduler& scheduler, kv::Database& database, uint32_t group,
                     security::ChannelCredentialsPtr credentials, OpenFileLeases& leases,
                     Snapshots& snapshots, std::function<rpc::ViewPtr()> view, Duration delay)
    : clock_(scheduler),
      database_(database),
      group_(group),
      leases_(leases),
      snapshots_(snapshots),
      view_(std::move(view)),
      delay_(delay),
      blobs_(std::move(credentials)),
      thread_(scheduler, kPassInterval, [this](const StopSignal& stop) { RunPass(stop); }) {}

void Reclaimer::RunPass(const StopSignal& stop) {
  // Clients cannot renew their leases while the process is frozen, or its group does not serve
  // them.
  if (!leases_.CanBeRenewed()) return;
  if (clock_.Now() - last_pass_end_ > kPassInterval + 2 * kHoldInterval)
    listening_since_ = clock_.Now();
  const absl::Cleanup note_end = [this] { last_pass_end_ = clock_.Now(); };

  // The time comes first: a hold that was due by then is in the snapshot.
  ripe_before_ns_ = clock_.WallNanos() - delay_.count();
  held_ = leases_.Current();
  stop_ = &stop;
  const size_t views = snapshots_.Count();
  snapshots_.Tidy(database_).IgnoreError();  // The next pass tries again.
  if (views > 0 || clock_.Now() - listening_since_ < delay_ || view_() == nullptr) return;
  absl::Status status = database_.Write([&](kv::Transaction& txn) {
    return kv::Receipts(txn, kReceipts).Expire(clock_.WallNanos(), receipt_cursor_);
  });
  // A scan also reads every record that is not yet due.
  if (clock_.Now() - last_scan_ < delay_ / 4) return;
  last_scan_ = clock_.Now();
  for (const auto step :
       {&Reclaimer::ReclaimDepartures, &Reclaimer::ReclaimGarbage, &Reclaimer::ReclaimLocks}) {
    std::string cursor;
    absl::Status outcome;
    do {
      outcome = (this->*step)(cursor);
    } while (outcome.ok() && !cursor.empty() && !stop.stopped());
    status.Update(outcome);
  }
  if (!kv::IsUnavailable(status))
    failures_.Note(Cat("mnode ", group_, " cannot reclaim space"), status);
}

absl::Status Reclaimer::ReclaimDepartures(std::string& cursor) {
  auto ripe = [&](const v1::Departure& departure) {
    return departure.time_ns() < ripe_before_ns_ && !held_.contains(departure.inode_id());
  };
  // A hold outlasts a close until its client's next report.
  const int64_t settled_before_ns = clock_.WallNanos() - Duration(3 * kHoldInterval).count();
  auto escapes_quota = [&](const v1::Departure& departure) {
    return database_.format() > 1 && departure.orphan().quota() != 0 &&
           !departure.orphan().counted() && departure.time_ns() < settled_before_ns &&
           held_.contains(departure.inode_id());
  };
  auto due = [&](const v1::Departure& one) { return ripe(one) || escapes_quota(one); };
  KFS_ASSIGN_OR_RETURN(const auto page,
                       CollectPage<v1::Departure>(database_, kDepartures, cursor, due));
  if (page.empty()) return absl::OkStatus();
  return database_.Write([&](kv::Transaction& txn) {
    Shard shard(txn, group_, clock_.WallNanos());
    for (const auto& [key, seen] : page) {
      if (txn.bytes_written() > database_.budget()) {
        cursor = key;
        break;
      }
      v1::Departure departure;
      KFS_ASSIGN_OR_RETURN(const bool found, kv::GetRecord(txn, kDepartures, key, departure));
      if (found && escapes_quota(departure)) CountOrphan(shard, departure);
      if (!found || !ripe(departure)) continue;
      // The blobs of a damaged content record cannot be found, and stay.
      if (departure.has_orphan() && shard.LoadContent(*departure.mutable_orphan()).ok()) {
        shard.Discard(BlobsOf(departure.orphan().content()), departure.time_ns());
      }
      shard.DropDeparture(departure);
    }
    shard.quotas().Settle(/*map=*/nullptr);
    return absl::OkStatus();
  });
}

absl::Status Reclaimer::ReclaimLocks(std::string& cursor) {
  auto lapsed = [&](const v1::FileLocks& held) {
    return std::all_of(held.locks().begin(), held.locks().end(),
                       [&](const v1::FileLock& lock) { return leases_.IsSilent(lock.client()); });
  };
  KFS_ASSIGN_OR_RETURN(const auto page,
                       CollectPage<v1::FileLocks>(database_, kFileLocks, cursor, lapsed));
  if (page.empty()) return absl::OkStatus();
  return database_.Write([&](kv::Transaction& txn) {
    for (const auto& [key, seen] : page) {
      v1::FileLocks held;
      KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kFileLocks, key, held).status());
      if (lapsed(held)) txn.Delete(kFileLocks, key);
    }
    return absl::OkStatus();
  });
}

absl::Status Reclaimer::ReclaimGarbage(std::string& cursor) {
  int64_t before_ns = ripe_before_ns_;
  if (const v1::MetadataBackups backups = view_()->map().metadata_backups();
      backups.every_seconds() != 0 && !backups.recover())
    before_ns = std::min(before_ns, backups.last_ns() - delay_.count());
  auto ripe = [&](const v1::Garbage& garbage) {
    const auto hold = held_.find(garbage.inode_id());
    return garbage.time_ns() < before_ns &&
           (garbage.inode_id() == 0 || hold == held_.end() || hold->second > garbage.generation());
  };
  KFS_ASSIGN_OR_RETURN(GarbagePage page,
                       CollectPage<v1::Garbage>(database_, kGarbage, cursor, ripe));
  if (page.empty()) return absl::OkStatus();

  const rpc::ViewPtr view = view_();
  absl::Status failure = DeleteBlobs(*view, page);
  failure.Update(ReleaseShares(*view, page));
  KFS_RETURN_IF_ERROR(database_.Write([&](kv::Transaction& txn) {
    for (const auto& [key, left] : page) {
      // What is left stays alone, or its record's shares would be released again and again.
      v1::Garbage stored;
      if (left.blobs().empty()) {
        txn.Delete(kGarbage, key);
      } else if (kv::GetRecord(txn, kGarbage, key, stored).value_or(false) &&
                 stored.blobs_size() > left.blobs_size()) {
        kv::PutRecord(txn, kGarbage, key, left);
      }
    }
    return absl::OkStatus();
  }));
  return failure;
}

absl::Status Reclaimer::DeleteBlobs(const rpc::ClusterView& view, GarbagePage& page) {
  const v1::ClusterMap& map = view.map();
  std::deque<rpc::BlobJob> jobs;
  std::vector<rpc::BlobJob*> deletes;
  std::map<uint32_t, std::vector<rpc::BlobJob*>> sweeps;  // A frame has one time for all its blobs.
  for (const auto& [key, garbage] : page) {
    for (const v1::Blob& blob : garbage.blobs()) {
      if (blob.share() != 0) continue;
      std::vector<uint32_t> stores(blob.stores().begin(), blob.stores().end());
      if (!map.storage().empty()) stores = {rules::CacheFor(map, blob)};
      for (const uint32_t store : stores) {
        const v1::ClusterMap::Store* const place = rules::FindStore(map, store);
        if (place == nullptr ||
            (place->state() == v1::ClusterMap::Store::LOST && map.storage().empty()))
          continue;
        jobs.push_back(
            {.store = store, .id = rules::IdOf(blob), .stored_before = garbage.moved_at()});
        (garbage.moved_at() == 0 ? deletes : sweeps[garbage.moved_at()]).push_back(&jobs.back());
      }
    }
  }
  blobs_.Run(rpc::BlobVerb::kDelete, deletes, map, kStorePatience);
  for (const auto& [time, own] : sweeps)
    blobs_.Run(rpc::BlobVerb::kSweep, own, map, kStorePatience);

  absl::Status failure;
  std::set<BlobId> failed;
  for (const rpc::BlobJob& job : jobs) {
    failure.Update(job.status);
    if (!job.status.ok()) failed.insert(job.id);
  }
  for (auto& [key, garbage] : page) {
    RemoveBlobs(garbage, [&](const v1::Blob& blob) {
      return blob.share() == 0 && !failed.contains(rules::IdOf(blob));
    });
  }
  return failure;
}

absl::Status Reclaimer::ReleaseShares(const rpc::ClusterView& view, GarbagePage& page) {
  std::deque<v1::Op> ops;
  std::map<uint32_t, v1::ReleaseOp*> filling;
  std::vector<uint32_t> keepers;
  for (const auto& [key, garbage] : page) {
    for (const v1::Blob& blob : garbage.blobs()) {
      if (blob.share() == 0) continue;
      const uint32_t keeper = view.Owner(rules::LedgerKey(blob).view());
      v1::ReleaseOp*& release = filling[keeper];
      if (release == nullptr || std::cmp_equal(release->blobs_size(), kMaxPageItems)) {
        release = ops.emplace_back().mutable_release();
        keepers.push_back(keeper);
      }
      *release->add_blobs() = blob;
    }
  }
  if (ops.empty()) return absl::OkStatus();
  rpc::Round round;
  for (size_t i = 0; i < ops.size(); ++i) round.Add(view.mnode(keepers[i]), ops[i]);
  const std::vector<rpc::ResultPtr> results = round.Run(clock_.Now() + kDefaultTimeout, stop_);

  absl::Status failure;
  std::set<rules::Reference> failed;
  for (size_t i = 0; i < ops.size(); ++i) {
    if (results[i]->error() == 0) continue;
    if (!rpc::IsTransient(*results[i])) failure.Update(rpc::StatusOf(*results[i]));
    for (const v1::Blob& blob : ops[i].release().blobs()) failed.insert(rules::ReferenceOf(blob));
  }
  for (auto& [key, garbage] : page) {
    RemoveBlobs(garbage, [&](const v1::Blob& blob) {
      return blob.share() != 0 && !failed.contains(rules::ReferenceOf(blob));
    });
  }
  return failure;
}

}  // namespace kestrelfs::server
