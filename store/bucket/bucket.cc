#include "store/bucket/bucket.h"

#include <algorithm>
#include <numeric>
#include <set>

#include "absl/strings/str_format.h"
#include "common/base/limits.h"
#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/threads/parallel.h"

namespace kestrelfs::store {

namespace {

constexpr size_t kBucketThreads = 8;
constexpr uint64_t kBridgedBytes = 256 * kKiB;
// How late a pack may turn up after the time in its name, and still be found without a full
// listing.
constexpr int64_t kRecentMs = 120'000;

int64_t WallMillis(const Clock& clock) { return clock.WallNanos() / 1'000'000; }

}  // namespace

absl::StatusOr<std::unique_ptr<Bucket>> Bucket::Open(Scheduler& scheduler, const std::string& url,
                                                     const kv::Home& home, uint32_t store,
                                                     bool shared) {
  KFS_ASSIGN_OR_RETURN(auto objects,
                       s3::ObjectStore::Open(absl::StrFormat("%s/%016x", url, home.volume)));
  KFS_RETURN_IF_ERROR(objects->List(PackKeyOf(std::string(16, '\xff')), "",
                                    [](const s3::ObjectInfo&) { return absl::OkStatus(); }));
  KFS_ASSIGN_OR_RETURN(auto catalog, Catalog::Open(scheduler,
                                                   {Cat(home.folder, "/catalog"), home.volume,
                                                    /*may_create=*/true, home.format},
                                                   store));
  return std::unique_ptr<Bucket>(
      new Bucket(scheduler, std::move(objects), std::move(catalog), store, shared));
}

PackName Bucket::NewName() {
  const MutexLock lock(mutex_);
  newest_ms_ = std::max<uint64_t>(newest_ms_ + 1, WallMillis(scheduler_));
  return EncodeU64Pair(newest_ms_, scheduler_.RandomId());
}

absl::Status Bucket::Write(std::span<const StoredBlob> blobs, v1::PackTable table) {
  table.set_writer(store_);
  size_t size = 0;
  for (const StoredBlob& blob : blobs) {
    v1::PackTable::Blob& listed = *table.add_blobs();
    listed.set_id(blob.id.Encode());
    listed.set_size(blob.size);
    listed.set_stored_at(blob.stored_at);
    size += blob.bytes.size();
  }
  if (table.ByteSizeLong() > kMaxMessageBytes)
    return Error(EMSGSIZE, "the pack's table would be too long");
  Catalog::Heads heads = {{NewName(), PackHead{std::move(table)}}};
  auto& [name, head] = heads.front();
  std::string bytes = head.Encode(name);
  bytes.reserve(bytes.size() + size);
  for (const StoredBlob& blob : blobs) bytes += blob.bytes;
  const Stopwatch watch(write_times_);
  KFS_RETURN_IF_ERROR(objects_->Put(PackKeyOf(name), bytes));
  return catalog_->Add(heads);
}

absl::Status Bucket::PrepareChecks() {
  return shared_ || !listed_once_ ? CatchUp(Reach::kRecent) : absl::OkStatus();
}

absl::Status Bucket::CheckWriteOnce(std::span<const StoredBlob> blobs) {
  absl::Status taken = Error(EEXIST, "the blob's id has been used");
  std::vector<BlobId> ids;
  for (const StoredBlob& blob : blobs) ids.push_back(blob.id);
  // In this order, a deletion in between shows in one of the two.
  KFS_ASSIGN_OR_RETURN(const std::vector<std::vector<Copy>> found, catalog_->Find(ids));
  KFS_ASSIGN_OR_RETURN(const bool spent, catalog_->AnySpent(ids));
  if (spent) return taken;
  ids.clear();
  std::vector<const StoredBlob*> repeated;
  for (size_t i = 0; i < blobs.size(); ++i) {
    if (found[i].empty()) continue;
    if (found[i].front().size != blobs[i].size) return taken;
    ids.push_back(repeated.emplace_back(&blobs[i])->id);
  }
  const std::vector<absl::StatusOr<StoredBlob>> stored = Fetch(ids);
  for (size_t i = 0; i < stored.size(); ++i) {
    if (ErrorNumber(stored[i].status()) == ENOENT) return taken;
    KFS_RETURN_IF_ERROR(stored[i].status());
    if (stored[i]->bytes != repeated[i]->bytes) return taken;
  }
  return absl::OkStatus();
}

absl::Status Bucket::TakeIn(std::span<const PackName> names) {
  std::vector<absl::StatusOr<PackHead>> read(names.size());
  KFS_RETURN_IF_ERROR(InParallel(names.size(), kBucketThreads, [&](size_t i) {
    read[i] = ReadPackHead(*objects_, names[i]);
    const int error = ErrorNumber(read[i].status());
    return error == ENOENT || error == EBADMSG || error == ENOTSUP ? absl::OkStatus()
                                                                   : read[i].status();
  }));
  Catalog::Heads heads;
  bool vanished = false;
  for (size_t i = 0; i < names.size(); ++i) {
    const MutexLock lock(mutex_);
    newest_ms_ = std::max(newest_ms_, Decoder(names[i]).U64());
    if (read[i].ok()) {
      heads.emplace_back(names[i], *std::move(read[i]));
    } else if (ErrorNumber(read[i].status()) == ENOENT) {
      vanished = true;
    } else if (std::exchange(unreadable_, read[i].status()).ok()) {
      Log(Cat("data node ", store_, " cannot read a pack: ", unreadable_.message()));
    }
  }
  KFS_RETURN_IF_ERROR(catalog_->Add(heads));
  return vanished ? Error(EAGAIN) : absl::OkStatus();
}

absl::Status Bucket::CatchUp(Reach reach) {
  const Instant asked = scheduler_.Now();
  const MutexLock lock(catch_up_mutex_);
  if (listed_ms_ == 0) listed_ms_ = catalog_->ListedAt().value_or(0);
  if (listed_ms_ == 0) reach = Reach::kAll;
  if (listed_[reach] > asked) return absl::OkStatus();
  const Instant start = scheduler_.Now();
  const int64_t start_ms = WallMillis(scheduler_);
  std::string after = reach == Reach::kAll ? "" : PackKeyOf(EncodeU64(listed_ms_ - kRecentMs));
  // A pack that vanishes has moved to one that this listing may have missed.
  for (bool again = true; std::exchange(again, false);) {
    std::vector<PackName> unknown;
    auto take_in = [&] {
      const absl::Status status = TakeIn(std::exchange(unknown, {}));
      again |= ErrorNumber(status) == EAGAIN;
      return ErrorNumber(status) == EAGAIN ? absl::OkStatus() : status;
    };
    KFS_RETURN_IF_ERROR(objects_->List(PackKeyOf(""), after, [&](const s3::ObjectInfo& info) {
      PackName name = PackNameOf(info.key);
      KFS_ASSIGN_OR_RETURN(const bool known, name.empty() ? true : catalog_->Has(name));
      if (!known) unknown.push_back(std::move(name));
      return unknown.size() < 256 ? absl::OkStatus() : take_in();
    }));
    KFS_RETURN_IF_ERROR(take_in());
  }
  listed_[reach] = listed_[Reach::kRecent] = start;
  // It spares a restart the whole listing. Without it, one only lists more.
  if (std::exchange(listed_ms_, start_ms) / kRecentMs != start_ms / kRecentMs)
    catalog_->SetListedAt(start_ms).IgnoreError();
  listed_once_ = true;
  return absl::OkStatus();
}

absl::StatusOr<std::vector<std::vector<Copy>>> Bucket::Locate(std::span<const BlobId> ids) {
  KFS_ASSIGN_OR_RETURN(std::vector<std::vector<Copy>> found, catalog_->Find(ids));
  for (const Reach reach : {Reach::kRecent, Reach::kAll}) {
    if (std::ranges::none_of(found, &std::vector<Copy>::empty)) break;
    KFS_RETURN_IF_ERROR(CatchUp(reach));
    KFS_ASSIGN_OR_RETURN(found, catalog_->Find(ids));
  }
  return found;
}

std::vector<absl::StatusOr<StoredBlob>> Bucket::Read(std::span<const Copy> copies) {
  std::vector<size_t> order(copies.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {},
                    [&](size_t i) { return std::tie(copies[i].pack, copies[i].offset); });
  auto end_of = [&](size_t i) { return copies[i].offset + StoredSize(copies[i].size); };
  std::vector<std::vector<size_t>> runs;  // One request each.
  for (const size_t i : order) {
    const bool joins = !runs.empty() && copies[runs.back().back()].pack == copies[i].pack &&
                       copies[i].offset <= end_of(runs.back().back()) + kBridgedBytes &&
                       end_of(i) - copies[runs.back().front()].offset <= kUploadPartBytes;
    (joins ? runs.back() : runs.emplace_back()).push_back(i);
  }
  std::vector<absl::StatusOr<StoredBlob>> results(copies.size());
  const absl::Status outage = InParallel(runs.size(), kBucketThreads, [&](size_t run) {
    const Copy& first = copies[runs[run].front()];
    const Stopwatch watch(read_times_);
    const absl::StatusOr<std::string> range =
        objects_->Get(PackKeyOf(first.pack), first.offset, end_of(runs[run].back()) - first.offset);
    if (ErrorNumber(range.status()) != ENOENT) KFS_RETURN_IF_ERROR(range.status());
    for (const size_t i : runs[run]) {
      const Copy& copy = copies[i];
      std::string bytes = range.ok()
                              ? range->substr(std::min(range->size(), copy.offset - first.offset),
                                              StoredSize(copy.size))
                              : "";
      if (bytes.size() == StoredSize(copy.size) && VerifyStoredBlocks(copy.id, 0, bytes)) {
        results[i] = StoredBlob{copy.id, copy.size, copy.stored_at, std::move(bytes)};
      } else {
        results[i] = range.ok()
                         ? Error(EBADMSG, Cat(Quote(objects_->UrlOf(PackKeyOf(copy.pack))),
                                              " is damaged, in the blob at byte ", copy.offset))
                         : range.status();
      }
    }
    return absl::OkStatus();
  });
  if (!outage.ok()) results.assign(copies.size(), outage);
  return results;
}

absl::Status Bucket::Missing() {
  const MutexLock lock(mutex_);
  if (unreadable_.ok()) return Error(ENOENT);
  return Error(EIO, Cat("the blob may be in a pack that cannot be read: ", unreadable_.message()));
}

std::vector<absl::StatusOr<StoredBlob>> Bucket::Fetch(std::span<const BlobId> ids) {
  std::vector<absl::StatusOr<StoredBlob>> results(ids.size(), Error(ENOENT));
  std::vector<std::set<PackName>> tried(ids.size());
  for (bool moved = false;;) {
    // Another data node has merged a pack that is gone, unless it is lost.
    const absl::Status caught_up =
        std::exchange(moved, false) ? CatchUp(Reach::kAll) : absl::OkStatus();
    const absl::StatusOr<std::vector<std::vector<Copy>>> found =
        caught_up.ok() ? Locate(ids) : caught_up;
    if (!found.ok()) return {ids.size(), found.status()};
    std::vector<Copy> next;
    std::vector<size_t> owners;
    for (size_t i = 0; i < ids.size(); ++i) {
      if (results[i].ok()) continue;
      if ((*found)[i].empty()) results[i] = Missing();
      const auto fresh = std::ranges::find_if(
          (*found)[i], [&](const Copy& copy) { return tried[i].insert(copy.pack).second; });
      if (fresh == (*found)[i].end()) continue;
      next.push_back(*fresh);
      owners.push_back(i);
    }
    if (next.empty()) return results;
    std::vector<absl::StatusOr<StoredBlob>> read = Read(next);
    for (size_t i = 0; i < next.size(); ++i) {
      const bool gone = ErrorNumber(read[i].status()) == ENOENT;
      moved |= gone;
      results[owners[i]] =
          gone ? Error(EIO, FromAbsl(read[i].status().message())) : std::move(read[i]);
    }
  }
}

absl::Status Bucket::Delete(std::span<const BlobId> ids, uint32_t spare_from) {
  KFS_RETURN_IF_ERROR(CatchUp(Reach::kRecent));
  const MutexLock lock(merge_mutex_);
  KFS_ASSIGN_OR_RETURN(const std::vector<std::vector<Copy>> found, catalog_->Find(ids));
  std::map<PackName, v1::PackTable::Mark> marks;
  for (const std::vector<Copy>& copies : found) {
    for (const Copy& copy : copies) {
      if (copy.stored_at < spare_from) marks[copy.pack].add_blobs(copy.id.Encode());
    }
  }
  v1::PackTable table;
  for (const auto& [pack, mark] : marks) (*table.add_deleted() = mark).set_pack(pack);
  return marks.empty() ? absl::OkStatus() : Write({}, std::move(table));
}

absl::Status Bucket::Merge(std::span<const PackName> packs) {
  const MutexLock lock(merge_mutex_);
  v1::PackTable table;
  std::vector<StoredBlob> blobs;
  std::set<BlobId> spent;
  std::set<BlobId> covers;
  for (const PackName& name : packs) {
    KFS_ASSIGN_OR_RETURN(const PackHead head, ReadPackHead(*objects_, name));
    for (const v1::PackTable::Mark& mark : head.table.deleted()) {
      KFS_ASSIGN_OR_RETURN(const bool present, catalog_->Has(mark.pack()));
      if (present && std::ranges::count(packs, mark.pack()) == 0) {
        *table.add_deleted() = mark;
      } else {
        for (const std::string& id : mark.blobs()) spent.insert(BlobId::Decode(id));
      }
    }
    for (const std::string& id : head.table.spent()) spent.insert(BlobId::Decode(id));
    for (const std::string& id : head.table.spent_through()) covers.insert(BlobId::Decode(id));
    KFS_ASSIGN_OR_RETURN(const std::vector<Copy> live, catalog_->LiveCopiesIn(name));
    for (absl::StatusOr<StoredBlob>& blob : Read(live)) {
      KFS_ASSIGN_OR_RETURN(blobs.emplace_back(), std::move(blob));
    }
    table.add_retired(name);
  }
  KFS_RETURN_IF_ERROR(catalog_->ListSpent(spent, covers, table));
  // Of two copies of a blob, the catalog keeps the later one in a pack.
  std::ranges::stable_sort(blobs, {}, &StoredBlob::stored_at);
  return Write(blobs, std::move(table));
}

}  // namespace kestrelfs::store
