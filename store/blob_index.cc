#include "store/blob_index.h"

#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "common/kv/record.h"
#include "proto/disk.pb.h"
#include "store/spent_ids.h"

namespace kestrelfs::store {

namespace {

constexpr kv::Table kBlobs{1};
constexpr kv::Table kPlaces{2};
constexpr kv::Table kLiveBytes{3};
constexpr kv::Table kSpent{4};

absl::Status AddLiveBytes(kv::Transaction& txn, uint64_t segment, int64_t bytes) {
  const std::string key = EncodeU64(segment);
  v1::Counter live;
  KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kLiveBytes, key, live).status());
  live.set_value(live.value() + bytes);
  if (live.value() == 0) {
    txn.Delete(kLiveBytes, key);
  } else {
    kv::PutRecord(txn, kLiveBytes, key, live);
  }
  return absl::OkStatus();
}

absl::Status Link(kv::Transaction& txn, const PlacedBlob& blob, int64_t written_ns) {
  v1::BlobLocation location;
  location.set_segment(blob.segment);
  location.set_offset(blob.offset);
  location.set_size(blob.size);
  location.set_written_ns(written_ns);
  location.set_by_user(blob.by_user);
  kv::PutRecord(txn, kBlobs, blob.id.Encode(), location);
  v1::Blob occupant;
  occupant.set_id_high(blob.id.high);
  occupant.set_id_low(blob.id.low);
  occupant.set_size(blob.size);
  kv::PutRecord(txn, kPlaces, EncodeU64Pair(blob.segment, blob.offset), occupant);
  return AddLiveBytes(txn, blob.segment, static_cast<int64_t>(RecordBytes(blob.size)));
}

absl::Status Unlink(kv::Transaction& txn, const BlobId& id, const v1::BlobLocation& location) {
  txn.Delete(kBlobs, id.Encode());
  txn.Delete(kPlaces, EncodeU64Pair(location.segment(), location.offset()));
  return AddLiveBytes(txn, location.segment(), -static_cast<int64_t>(RecordBytes(location.size())));
}

absl::Status ApplyChange(kv::Transaction& txn, const BlobIndex::Change& change, int64_t now_ns) {
  v1::BlobLocation location;
  SpentIds spent(txn, kSpent, now_ns);
  for (const PlacedBlob& blob : change.added) {
    if (blob.by_user && spent.Contains(blob.id)) return Error(EEXIST);
    if (change.damaged.contains(blob.id) &&
        kv::GetRecord(txn, kBlobs, blob.id.Encode(), location).value_or(false)) {
      KFS_RETURN_IF_ERROR(Unlink(txn, blob.id, location));
    }
    const int64_t stored_ns = int64_t{blob.stored_at} * std::nano::den;
    const absl::StatusOr<bool> known = kv::GetRecord(txn, kBlobs, blob.id.Encode(), location);
    if (!known.value_or(false)) {
      KFS_RETURN_IF_ERROR(Link(txn, blob, stored_ns));
    } else if (location.written_ns() < stored_ns) {
      // gc must take it for as young as its writer does.
      location.set_written_ns(stored_ns);
      kv::PutRecord(txn, kBlobs, blob.id.Encode(), location);
    }
  }
  for (PlacedBlob blob : change.moved) {
    KFS_ASSIGN_OR_RETURN(const bool found, kv::GetRecord(txn, kBlobs, blob.id.Encode(), location));
    if (!found || location.segment() != change.moved_from) continue;
    KFS_RETURN_IF_ERROR(Unlink(txn, blob.id, location));
    blob.by_user = location.by_user();
    KFS_RETURN_IF_ERROR(Link(txn, blob, location.written_ns()));
  }
  for (const BlobId& id : change.removed) {
    KFS_ASSIGN_OR_RETURN(const bool found, kv::GetRecord(txn, kBlobs, id.Encode(), location));
    if (!found || location.written_ns() / std::nano::den >= change.spare_from) continue;
    KFS_RETURN_IF_ERROR(Unlink(txn, id, location));
    if (change.for_good) spent.Add(id);
  }
  return absl::OkStatus();
}

}  // namespace

BlobIndex::BlobIndex(Scheduler& scheduler, std::unique_ptr<kv::Database> database)
    : clock_(scheduler),
      database_(std::move(database)),
      changes_(scheduler, 2 * kMaxStoreConnections, /*max_batch=*/64,
               [this](std::vector<Change>& changes) { Commit(changes); }) {}

absl::StatusOr<std::unique_ptr<BlobIndex>> BlobIndex::Open(Scheduler& scheduler,
                                                           const kv::Home& home, uint32_t store) {
  KFS_ASSIGN_OR_RETURN(auto database,
                       kv::Database::Open({.home = home,
                                           .role = "store",
                                           .number = store,
                                           .tables = {"blobs", "places", "live_bytes", "spent"},
                                           .first_tables = kLiveBytes.index}));
  return std::unique_ptr<BlobIndex>(new BlobIndex(scheduler, std::move(database)));
}

void BlobIndex::Apply(Change change) {
  std::vector<Change> changes;
  changes.push_back(std::move(change));
  if (!changes_.Push(changes))
    changes.front().done(Error(EBUSY, "the data node is busy or stopping"));
}

void BlobIndex::Commit(std::vector<Change>& changes) {
  const Stopwatch watch(sync_times_);
  std::map<Segments::Writable*, absl::Status> synced = {{nullptr, absl::OkStatus()}};
  std::vector<absl::Status> outcomes;
  for (const Change& change : changes) {
    Segments::Writable* const segment = change.needs_sync ? change.written.get() : nullptr;
    if (!synced.contains(segment)) synced[segment] = segment->Sync();
    outcomes.push_back(synced[segment]);
  }
  const absl::Status status = database_->Write([&](kv::Transaction& txn) {
    const int64_t now_ns = clock_.WallNanos();
    for (size_t i = 0; i < changes.size(); ++i) {
      if (outcomes[i].ok())
        outcomes[i] = txn.Atomically([&] { return ApplyChange(txn, changes[i], now_ns); });
    }
    return absl::OkStatus();
  });
  for (size_t i = 0; i < changes.size(); ++i) changes[i].done(status.ok() ? outcomes[i] : status);
}

std::vector<absl::StatusOr<PlacedBlob>> BlobIndex::Find(std::span<const BlobId> ids) {
  std::vector<absl::StatusOr<PlacedBlob>> places;
  places.reserve(ids.size());
  const absl::Status status = database_->Read([&](kv::Transaction& txn) {
    for (const BlobId& id : ids) {
      if (uint64_t asked = 0; ids.size() > 1 && txn.MayBeCold())
        txn.Expect(kBlobs, id.Encode(), asked);
    }
    v1::BlobLocation location;
    for (const BlobId& id : ids) {
      const absl::StatusOr<bool> found = kv::GetRecord(txn, kBlobs, id.Encode(), location);
      if (found.ok() && *found) {
        places.emplace_back(PlacedBlob{id, location.segment(), location.offset(), location.size(),
                                       0, location.by_user()});
      } else {
        places.emplace_back(found.ok() ? Error(ENOENT) : found.status());
      }
    }
    return absl::OkStatus();
  });
  if (!status.ok()) places.assign(ids.size(), status);
  return places;
}

absl::StatusOr<std::vector<PlacedBlob>> BlobIndex::List(const BlobId& first, size_t limit) {
  std::vector<PlacedBlob> blobs;
  KFS_RETURN_IF_ERROR(database_->Read([&](kv::Transaction& txn) {
    txn.Scan(kBlobs, first.Encode(), [&](std::string_view key, std::string_view value) {
      v1::BlobLocation at;
      Decoder id(key);
      if (kv::ParseRecord(key, value, at).ok())
        blobs.push_back({{id.U64(), id.U64()},
                         at.segment(),
                         at.offset(),
                         at.size(),
                         static_cast<uint32_t>(at.written_ns() / std::nano::den)});
      return blobs.size() < limit;
    });
    return absl::OkStatus();
  }));
  return blobs;
}

absl::StatusOr<std::vector<PlacedBlob>> BlobIndex::FirstBlobsOf(uint64_t segment, size_t bytes,
                                                                uint64_t offset) {
  std::vector<PlacedBlob> blobs;
  KFS_RETURN_IF_ERROR(database_->Read([&](kv::Transaction& txn) {
    absl::Status status;
    size_t total = 0;
    txn.Scan(
        kPlaces, EncodeU64Pair(segment, offset), [&](std::string_view key, std::string_view value) {
          Decoder place(key);
          if (place.U64() != segment) return false;
          v1::Blob blob;
          status = kv::ParseRecord(key, value, blob);
          blobs.push_back({{blob.id_high(), blob.id_low()}, segment, place.U64(), blob.size()});
          total += RecordBytes(blob.size());
          return status.ok() && total < bytes && blobs.size() < kMaxPageItems;
        });
    return status;
  }));
  return blobs;
}

absl::StatusOr<std::map<uint64_t, uint64_t>> BlobIndex::LiveBytes() {
  std::map<uint64_t, uint64_t> live;
  KFS_RETURN_IF_ERROR(database_->Read([&](kv::Transaction& txn) {
    txn.Scan(kLiveBytes, "", [&](std::string_view key, std::string_view value) {
      v1::Counter bytes;
      // A damaged count only misleads compaction, which checks each blob.
      if (kv::ParseRecord(key, value, bytes).ok()) live[Decoder(key).U64()] = bytes.value();
      return true;
    });
    return absl::OkStatus();
  }));
  return live;
}

absl::Status BlobIndex::FoldSpentIds(std::string& cursor) {
  return database_->Write([&](kv::Transaction& txn) {
    SpentIds(txn, kSpent, clock_.WallNanos()).Fold(cursor);
    return absl::OkStatus();
  });
}

absl::Status BlobIndex::ChangeDisks(absl::FunctionRef<absl::Status(v1::DiskList&)> change) {
  constexpr std::string_view kDisksKey = "disks";
  return database_->Write([&](kv::Transaction& txn) {
    v1::DiskList list;
    KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kv::kMeta, kDisksKey, list).status());
    const std::string before = list.SerializeAsString();
    KFS_RETURN_IF_ERROR(change(list));
    if (list.SerializeAsString() != before) kv::PutRecord(txn, kv::kMeta, kDisksKey, list);
    return absl::OkStatus();
  });
}

absl::StatusOr<uint64_t> BlobIndex::CountBlobs() {
  uint64_t count = 0;
  KFS_RETURN_IF_ERROR(database_->Read([&](kv::Transaction& txn) {
    count = txn.Count(kBlobs);
    return absl::OkStatus();
  }));
  return count;
}

}  // namespace kestrelfs::store
