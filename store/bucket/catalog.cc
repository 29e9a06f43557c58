#include "store/bucket/catalog.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/kv/record.h"
#include "common/security/channel_credentials.h"
#include "proto/disk.pb.h"
#include "store/spent_ids.h"

namespace kestrelfs::store {

namespace {

constexpr kv::Table kPacks{1};
constexpr kv::Table kCopies{2};        // By blob and pack.
constexpr kv::Table kPackContents{3};  // By pack and blob.
constexpr kv::Table kSpentInBucket{4};
constexpr std::string_view kTotalsKey = "totals";
constexpr std::string_view kListedKey = "listed";
constexpr size_t kIdBytes = 16;

absl::Status ScanCopies(kv::Transaction& txn, const std::string& from, std::string_view prefix,
                        size_t limit, std::vector<Copy>& copies) {
  absl::Status status;
  txn.Scan(
      kCopies, from,
      [&](std::string_view key, std::string_view value) {
        v1::BlobLocation at;
        status = kv::ParseRecord(key, value, at);
        copies.push_back({BlobId::Decode(key), PackName(key.substr(kIdBytes)), at.offset(),
                          at.size(), static_cast<uint32_t>(at.written_ns() / std::nano::den)});
        return status.ok() && copies.size() < limit;
      },
      prefix);
  return status;
}

std::vector<std::string> BlobsIn(kv::Transaction& txn, const PackName& name) {
  std::vector<std::string> ids;
  txn.Scan(
      kPackContents, name,
      [&](std::string_view key, std::string_view) {
        ids.emplace_back(key.substr(name.size()));
        return true;
      },
      name);
  return ids;
}

// Changes one pack's record, and the totals with it.
absl::Status ChangePack(kv::Transaction& txn, const PackName& name,
                        absl::FunctionRef<absl::Status(v1::PackRecord&)> change) {
  v1::PackRecord record;
  v1::PackRecord totals;
  KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kPacks, name, record).status());
  KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kv::kMeta, kTotalsKey, totals).status());
  const v1::PackRecord before = record;
  KFS_RETURN_IF_ERROR(change(record));
  totals.set_bytes(totals.bytes() + record.bytes() - before.bytes());
  totals.set_live_bytes(totals.live_bytes() + record.live_bytes() - before.live_bytes());
  kv::PutRecord(txn, kv::kMeta, kTotalsKey, totals);
  record.bytes() == 0 ? txn.Delete(kPacks, name) : kv::PutRecord(txn, kPacks, name, record);
  return absl::OkStatus();
}

template <typename Ids>
absl::Status DropCopies(kv::Transaction& txn, const PackName& name, const Ids& ids,
                        v1::PackRecord& record) {
  for (const std::string& id : ids) {
    v1::BlobLocation at;
    KFS_ASSIGN_OR_RETURN(const bool found, kv::GetRecord(txn, kCopies, id + name, at));
    if (!found) continue;
    txn.Delete(kCopies, id + name);
    txn.Delete(kPackContents, name + id);
    record.set_live_bytes(record.live_bytes() - StoredSize(at.size()));
  }
  return absl::OkStatus();
}

void AddSpentIds(kv::Transaction& txn, const v1::PackTable& table, int64_t now_ns) {
  SpentIds spent(txn, kSpentInBucket, now_ns);
  for (const std::string& id : table.spent_through()) spent.AddCover(BlobId::Decode(id));
  for (const std::string& id : table.spent()) spent.Add(BlobId::Decode(id));
  for (const v1::PackTable::Mark& mark : table.deleted()) {
    for (const std::string& id : mark.blobs()) spent.Add(BlobId::Decode(id));
  }
}

absl::Status AddPack(kv::Transaction& txn, const PackName& name, const PackHead& head,
                     int64_t now_ns) {
  KFS_RETURN_IF_ERROR(ChangePack(txn, name, [&](v1::PackRecord& record) {
    record.set_writer(head.table.writer());
    record.set_bytes(head.size);
    record.set_spent_ids(head.table.spent_size());
    for (const v1::PackTable::Blob& blob : head.table.blobs()) {
      v1::BlobLocation at;
      at.set_offset(record.bytes());
      at.set_size(blob.size());
      at.set_written_ns(int64_t{blob.stored_at()} * std::nano::den);
      record.set_bytes(record.bytes() + StoredSize(blob.size()));
      record.set_blob_bytes(record.blob_bytes() + StoredSize(blob.size()));
      if (!txn.Get(kPackContents, name + blob.id()))
        record.set_live_bytes(record.live_bytes() + StoredSize(blob.size()));
      kv::PutRecord(txn, kCopies, blob.id() + name, at);
      kv::PutRecord(txn, kPackContents, name + blob.id(), v1::Counter());
    }
    return absl::OkStatus();
  }));
  AddSpentIds(txn, head.table, now_ns);
  for (const v1::PackTable::Mark& mark : head.table.deleted())
    KFS_RETURN_IF_ERROR(ChangePack(txn, mark.pack(), [&](v1::PackRecord& record) {
      return DropCopies(txn, mark.pack(), mark.blobs(), record);
    }));
  for (const PackName& old : head.table.retired()) {
    KFS_RETURN_IF_ERROR(ChangePack(txn, old, [&](v1::PackRecord& record) {
      record.set_retired(true);
      return DropCopies(txn, old, BlobsIn(txn, old), record);
    }));
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<std::unique_ptr<Catalog>> Catalog::Open(const Clock& clock, const kv::Home& home,
                                                       uint32_t store) {
  KFS_ASSIGN_OR_RETURN(auto database,
                       kv::Database::Open({.home = home,
                                           .role = "catalog",
                                           .number = store,
                                           .tables = {"packs", "copies", "contents", "spent"},
                                           .first_tables = kPackContents.index}));
  return std::unique_ptr<Catalog>(new Catalog(clock, std::move(database)));
}

absl::Status Catalog::Add(const Heads& packs) {
  for (auto next = packs.begin(); next != packs.end(); ++changes_) {
    KFS_RETURN_IF_ERROR(database_->Write([&](kv::Transaction& txn) {
      for (; next != packs.end() && txn.bytes_written() <= database_->budget(); ++next) {
        if (!txn.Get(kPacks, next->first))
          KFS_RETURN_IF_ERROR(AddPack(txn, next->first, next->second, clock_.WallNanos()));
      }
      return absl::OkStatus();
    }));
  }
  return absl::OkStatus();
}

absl::Status Catalog::Forget(const PackName& name, bool keep_last_copies) {
  return database_->Write([&](kv::Transaction& txn) {
    std::vector<std::string> ids = BlobsIn(txn, name);
    const size_t kept = std::erase_if(ids, [&](const std::string& id) {
      std::vector<Copy> copies;
      return keep_last_copies && ScanCopies(txn, id, id, 2, copies).ok() && copies.size() == 1;
    });
    return ChangePack(txn, name, [&](v1::PackRecord& record) {
      if (kept == 0) record.clear_bytes();
      return DropCopies(txn, name, ids, record);
    });
  });
}

absl::StatusOr<bool> Catalog::Has(const PackName& name) {
  v1::PackRecord record;
  KFS_RETURN_IF_ERROR(database_->Read(
      [&](kv::Transaction& txn) { return kv::GetRecord(txn, kPacks, name, record).status(); }));
  return record.bytes() > 0;
}

absl::StatusOr<std::vector<std::vector<Copy>>> Catalog::Find(std::span<const BlobId> ids) {
  std::vector<std::vector<Copy>> found(ids.size());
  KFS_RETURN_IF_ERROR(database_->Read([&](kv::Transaction& txn) {
    for (const BlobId& id : ids) {
      if (uint64_t asked = 0; ids.size() > 1 && txn.MayBeCold())
        txn.Expect(kCopies, id.Encode(), asked);
    }
    for (size_t i = 0; i < ids.size(); ++i) {
      const std::string id = ids[i].Encode();
      KFS_RETURN_IF_ERROR(ScanCopies(txn, id, id, SIZE_MAX, found[i]));
      std::ranges::reverse(found[i]);
    }
    return absl::OkStatus();
  }));
  return found;
}

absl::StatusOr<std::vector<Copy>> Catalog::List(const BlobId& first, size_t limit) {
  std::vector<Copy> copies;
  KFS_RETURN_IF_ERROR(database_->Read(
      [&](kv::Transaction& txn) { return ScanCopies(txn, first.Encode(), "", limit, copies); }));
  return copies;
}

absl::StatusOr<std::vector<Copy>> Catalog::LiveCopiesIn(const PackName& name) {
  std::vector<Copy> copies;
  KFS_RETURN_IF_ERROR(database_->Read([&](kv::Transaction& txn) {
    for (const std::string& id : BlobsIn(txn, name))
      KFS_RETURN_IF_ERROR(ScanCopies(txn, id + name, id + name, SIZE_MAX, copies));
    // A merge would lose a blob whose record has gone missing.
    v1::PackRecord record;
    KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kPacks, name, record).status());
    uint64_t bytes = 0;
    for (const Copy& copy : copies) bytes += StoredSize(copy.size);
    return bytes == record.live_bytes()
               ? absl::OkStatus()
               : Error(EBADMSG, "the data node's catalog is damaged; remove it, and restart");
  }));
  return copies;
}

absl::Status Catalog::ForEachPack(
    absl::FunctionRef<bool(const PackName&, const v1::PackRecord&)> visit) {
  // A page at a time, since a reader keeps commits waiting.
  for (std::string from(1, '\0'); !from.empty();) {
    std::vector<std::pair<PackName, v1::PackRecord>> page;
    KFS_RETURN_IF_ERROR(database_->Read([&](kv::Transaction& txn) {
      absl::Status status;
      txn.Scan(kPacks, from, [&](std::string_view key, std::string_view value) {
        status = kv::ParseRecord(key, value, page.emplace_back(key, v1::PackRecord()).second);
        return status.ok() && page.size() < kMaxPageItems;
      });
      return status;
    }));
    from = page.size() < kMaxPageItems ? "" : page.back().first + '\0';
    for (const auto& [name, record] : page) {
      if (!visit(name, record)) return absl::OkStatus();
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<bool> Catalog::AnySpent(std::span<const BlobId> ids) {
  bool any = false;
  KFS_RETURN_IF_ERROR(database_->Read([&](kv::Transaction& txn) {
    SpentIds spent(txn, kSpentInBucket, clock_.WallNanos());
    any = std::ranges::any_of(ids, [&](const BlobId& id) { return spent.Contains(id); });
    return absl::OkStatus();
  }));
  return any;
}

absl::Status Catalog::ListSpent(const std::set<BlobId>& ids, const std::set<BlobId>& covers,
                                v1::PackTable& table) {
  return database_->Read([&](kv::Transaction& txn) {
    SpentIds spent(txn, kSpentInBucket, clock_.WallNanos());
    std::set<BlobId> widest;
    for (const BlobId& id : covers) widest.insert(spent.FindCover(id).value_or(id));
    for (const BlobId& id : ids) {
      if (id.owner() == security::kAdminBlobOwner) continue;
      const std::optional<BlobId> cover = spent.FindCover(id);
      cover ? void(widest.insert(*cover)) : table.add_spent(id.Encode());
    }
    for (auto next = widest.begin(); next != widest.end();) {
      const BlobId& id = *next++;
      // A writer's highest cover stands for its others.
      if (next == widest.end() || !SpentIds::SameWriter(id, *next))
        table.add_spent_through(id.Encode());
    }
    return absl::OkStatus();
  });
}

absl::Status Catalog::FoldSpentIds(std::string& cursor) {
  return database_->Write([&](kv::Transaction& txn) {
    SpentIds(txn, kSpentInBucket, clock_.WallNanos()).Fold(cursor);
    return absl::OkStatus();
  });
}

absl::StatusOr<int64_t> Catalog::ListedAt() {
  v1::Counter time;
  KFS_RETURN_IF_ERROR(database_->Read([&](kv::Transaction& txn) {
    return kv::GetRecord(txn, kv::kMeta, kListedKey, time).status();
  }));
  return static_cast<int64_t>(time.value());
}

absl::Status Catalog::SetListedAt(int64_t time_ms) {
  return database_->Write([&](kv::Transaction& txn) {
    v1::Counter time;
    time.set_value(time_ms);
    kv::PutRecord(txn, kv::kMeta, kListedKey, time);
    return absl::OkStatus();
  });
}

absl::StatusOr<Catalog::Totals> Catalog::Sum() {
  Totals totals;
  KFS_RETURN_IF_ERROR(database_->Read([&](kv::Transaction& txn) {
    v1::PackRecord sums;
    KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kv::kMeta, kTotalsKey, sums).status());
    totals = {txn.Count(kCopies), sums.bytes(), sums.live_bytes()};
    return absl::OkStatus();
  }));
  return totals;
}

}  // namespace kestrelfs::store
