#include "frontends/archive/lease.h"

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/threads/scheduler.h"

namespace kestrelfs::archive {

namespace {

// Those that no other shard can use.
std::set<std::string> PacksOf(const Shard& shard) {
  std::set<std::string> keys;
  for (const auto& [path, place] : shard.places()) {
    keys.insert(PackKey(place.table().pack()));
    for (const Pack& pack : place.packs()) {
      if (!pack.shared()) keys.insert(PackKey(pack));
    }
  }
  return keys;
}

absl::Status LeaseLost() { return Error(kLeaseLost, "another mover has taken over"); }

}  // namespace

Lease::Lease(s3::ObjectStore& store, Shard& shard, Duration length)
    : store_(store),
      shard_(shard),
      length_(length),
      mover_(RandomId()),
      claim_(shard.last() + 1),
      last_(shard.last()),
      format_(shard.format()) {
  shared_.name.set_shared(true);
}

absl::StatusOr<std::unique_ptr<Lease>> Lease::Take(s3::ObjectStore& store, Shard& shard,
                                                   Duration length) {
  std::unique_ptr<Lease> lease(new Lease(store, shard, length));
  Transaction claim;
  KFS_RETURN_IF_ERROR(lease->Append(claim, /*give_up=*/false).status());
  lease->renewer_.emplace(SystemScheduler(), length / 8, [self = lease.get()](const StopSignal&) {
    MutexLock lock(self->mutex_);
    if (Now() - self->renewed_ < self->length_ / 4) return;
    lock.Unlock();
    Transaction empty;
    self->Append(empty, /*give_up=*/false).IgnoreError();  // The next commit tells.
  });
  return lease;
}

absl::StatusOr<uint64_t> Lease::Append(Transaction& transaction, bool give_up) {
  const MutexLock lock(mutex_);
  KFS_RETURN_IF_ERROR(status_);
  transaction.set_mover(mover_);
  transaction.set_claim(claim_);
  transaction.set_lease_ms(give_up ? 0
                                   : std::chrono::ceil<std::chrono::milliseconds>(length_).count());
  const std::string key = JournalKey(shard_.number(), ++last_);
  format_ = std::max(format_, FormatFor(transaction));
  const absl::Status stored = store_.PutNew(key, Seal(key, transaction, format_));
  renewed_ = Now();
  status_ = give_up || ErrorNumber(stored) == EEXIST ? LeaseLost() : stored;
  KFS_RETURN_IF_ERROR(ErrorNumber(stored) == EEXIST ? status_ : stored);
  return last_;
}

absl::StatusOr<Piece> Lease::Add(std::string_view bytes, OpenPack& pack) {
  if (!pack.bytes.empty() && pack.bytes.size() + bytes.size() > kArchivePackBytes)
    KFS_RETURN_IF_ERROR(Store(pack));
  if (pack.bytes.empty()) {
    pack.name.set_shard(shard_.number());
    pack.name.set_claim(claim_);
    pack.name.set_id(RandomId());
  }
  Piece piece;
  *piece.mutable_pack() = pack.name;
  piece.set_offset(pack.bytes.size());
  piece.set_length(bytes.size());
  piece.set_checksum(ChecksumOf(bytes));
  pack.bytes += bytes;
  return piece;
}

absl::Status Lease::Store(OpenPack& pack) {
  if (pack.bytes.empty()) return absl::OkStatus();
  {
    const MutexLock lock(mutex_);
    KFS_RETURN_IF_ERROR(status_);
  }
  KFS_RETURN_IF_ERROR(store_.Put(PackKey(pack.name), pack.bytes));
  pack.bytes.clear();
  pack_stored_ = true;
  return absl::OkStatus();
}

Table& Lease::Change(const std::string& path) {
  ++running_entries_;
  if (running_.changes().empty() || running_.changes().rbegin()->path() != path)
    running_.add_changes()->set_path(path);
  return *running_.mutable_changes()->rbegin();
}

absl::Status Lease::CommitIfDue() {
  const size_t unstored = std::max(data_.bytes.size(), shared_.bytes.size());
  const bool due = unstored + kArchivePieceBytes > kArchivePackBytes ||
                   running_entries_ >= 8 * kBatchWindow ||
                   (pack_stored_ && unstored >= kArchivePackBytes / 4);
  if (due) KFS_RETURN_IF_ERROR(Commit());
  return shard_.change_bytes() > kMaxJournalBytes ? Checkpoint(/*give_up=*/false)
                                                  : absl::OkStatus();
}

absl::Status Lease::Commit() {
  KFS_RETURN_IF_ERROR(Store(data_));
  KFS_RETURN_IF_ERROR(Store(shared_));
  pack_stored_ = false;
  if (running_.changes().empty()) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(Append(running_, /*give_up=*/false).status());
  shard_.Apply(running_);
  running_.Clear();
  running_entries_ = 0;
  return absl::OkStatus();
}

absl::Status Lease::WriteTables(Transaction& checkpoint) {
  for (const auto& [path, place] : shard_.places()) {
    if (!shard_.changes().contains(path)) *checkpoint.add_places() = place;
  }
  std::vector<std::string> changed;
  for (const auto& [path, changes] : shard_.changes()) {
    if (shard_.Has(path)) changed.push_back(path);
  }
  OpenPack pack;
  pack.name.set_tables(true);
  for (std::span<const std::string> rest = changed; !rest.empty();) {
    KFS_ASSIGN_OR_RETURN(const std::vector<Table> tables,
                         shard_.ReadTables(store_, rest.first(shard_.RunLength(rest))));
    rest = rest.subspan(tables.size());
    for (const Table& table : tables) {
      if (table.ByteSizeLong() > kMaxS3ReplyBytes)
        return Error(EFBIG,
                     Cat("the directory ", Quote(table.path()), " is too large for an archive"));
      Shard::Place& place = *checkpoint.add_places();
      place.set_path(table.path());
      KFS_ASSIGN_OR_RETURN(*place.mutable_table(), Add(table.SerializeAsString(), pack));
      std::set<uint64_t> seen;
      for (const Entry& entry : table.entries()) {
        for (const Piece& piece : entry.pieces()) {
          if (seen.insert(piece.pack().id()).second) *place.add_packs() = piece.pack();
        }
      }
    }
  }
  return Store(pack);
}

absl::Status Lease::Checkpoint(bool give_up) {
  KFS_RETURN_IF_ERROR(Commit());
  Transaction checkpoint;
  checkpoint.set_checkpoint(true);
  KFS_RETURN_IF_ERROR(WriteTables(checkpoint));
  pack_stored_ = false;
  KFS_ASSIGN_OR_RETURN(const uint64_t number, Append(checkpoint, give_up));
  const std::set<std::string> before = PacksOf(shard_);
  std::set<uint64_t> dead_claims = shard_.open_claims();
  dead_claims.erase(claim_);
  shard_.Apply(checkpoint);
  return DeleteUnused(before, PacksOf(shard_), dead_claims, number);
}

absl::Status Lease::DeleteUnused(const std::set<std::string>& used_before,
                                 const std::set<std::string>& used,
                                 const std::set<uint64_t>& dead_claims, uint64_t checkpoint) {
  KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> numbers,
                       Shard::ListJournal(store_, shard_.number()));
  std::vector<std::string> doomed(used_before.begin(), used_before.end());
  for (const uint64_t number : numbers) {
    if (number < checkpoint) doomed.push_back(JournalKey(shard_.number(), number));
    if (number <= checkpoint) continue;
    Transaction later;
    const absl::Status read = ReadSealed(store_, JournalKey(shard_.number(), number), later);
    if (ErrorNumber(read) == ENOENT || (read.ok() && later.checkpoint())) return LeaseLost();
    KFS_RETURN_IF_ERROR(read);
  }
  for (const uint64_t claim : dead_claims) {
    KFS_RETURN_IF_ERROR(
        store_.List(PackPrefix(shard_.number(), claim), "", [&](const s3::ObjectInfo& info) {
          doomed.push_back(info.key);
          return absl::OkStatus();
        }));
  }
  for (const std::string& key : doomed) {
    const absl::Status deleted = used.contains(key) ? absl::OkStatus() : store_.Delete(key);
    // Keys that may not delete are a fair way to guard an archive.
    if (ErrorNumber(deleted) == EACCES) break;
    KFS_RETURN_IF_ERROR(deleted);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::archive
