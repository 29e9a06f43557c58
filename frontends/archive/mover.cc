// ArchiveTree: a mover goes through the shards, first those that are free, and then waits for the
// rest.
#include <numeric>
#include <thread>

#include "common/base/path.h"
#include "frontends/archive/real_path.h"
#include "frontends/archive/sender.h"
#include "frontends/archive/verifier.h"
#include "kestrelfs/error.h"

namespace kestrelfs::archive {

namespace {

absl::Status TakenByWriters(const s3::ObjectStore& store) {
  return Error(EROFS,
               Cat(Quote(store.UrlOf("")),
                   " has been mounted for writing; copy into its mount, or give another URL"));
}

// This process's part in one ArchiveTree call, whose arguments it borrows. Run works on several
// shards at once, each on one thread. Those threads only read `directories_`, which changes between
// their rounds.
class Mover {
 public:
  Mover(const Client& client, const std::string& source, Archive& archive,
        const ArchiveOptions& options, JobProgress& progress)
      : client_(client),
        source_(source),
        archive_(archive),
        options_(options),
        progress_(progress) {}

  absl::Status Run() {
    constexpr int kMostRounds = 16;
    HardLinks links;
    absl::Status found = FindDirectories(&links);
    // A directory that may be listed, but not entered, should cost only its own files.
    if (ErrnoOf(found) == EACCES) found = FindDirectories(nullptr);
    KFS_RETURN_IF_ERROR(found);
    links.Settle();
    KFS_RETURN_IF_ERROR(SendShards({links}, /*whole=*/true));
    directories_.clear();
    for (const std::string& path : links.LaterDirectories())
      directories_[ShardOf(path, archive_.root())].push_back(path);
    KFS_RETURN_IF_ERROR(SendShards({links, /*later_names=*/true}, /*whole=*/false));
    const HardLinks none;
    for (int round = 0; round < kMostRounds; ++round) {
      KFS_ASSIGN_OR_RETURN(const std::vector<std::string> shared,
                           ListSharedPacks(archive_.store()));
      std::vector<std::optional<Shard>> shards(archive_.root().shards());
      KFS_ASSIGN_OR_RETURN(directories_, FindStrays(shards));
      if (directories_.empty()) return SweepSharedPacks(archive_.store(), shared, shards);
      KFS_RETURN_IF_ERROR(SendShards({none}, /*whole=*/false));
    }
    return Error(EAGAIN, Cat("directories keep appearing in ", Quote(source_), "; run it again"));
  }

 private:
  // The last transaction that this mover has seen of a shard, and when the lease that it gave is
  // over. Only its own clock counts.
  struct SeenLease {
    uint64_t last = 0;
    Instant expiry;
    bool done = false;
  };

  absl::Status SendShards(Sender::Scope scope, bool whole) {
    ArchiveOptions options = options_;
    options.mirror &= whole;
    std::vector<SeenLease> leases(archive_.root().shards());
    for (const bool patient : {false, true}) {
      KFS_RETURN_IF_ERROR(progress_.ForEachShard(ShardsIn(directories_), [&](uint32_t shard) {
        for (SeenLease& seen = leases[shard]; !seen.done;) {
          if (patient) KFS_RETURN_IF_ERROR(AwaitLease(shard, seen));
          KFS_RETURN_IF_ERROR(Try(shard, scope, options, seen));
          if (!patient) break;
        }
        return absl::OkStatus();
      }));
    }
    return absl::OkStatus();
  }

  // The directories that have an entry and no table: they were made after the walk, or left the
  // source before a run that was cut short had come to them. It loads `shards`.
  absl::StatusOr<ShardedPaths> FindStrays(std::vector<std::optional<Shard>>& shards) {
    std::vector<uint32_t> numbers(archive_.root().shards());
    std::iota(numbers.begin(), numbers.end(), 0);
    std::vector<std::vector<std::string>> children(numbers.size());
    KFS_RETURN_IF_ERROR(progress_.ForEachShard(numbers, [&](uint32_t number) {
      // Another mover may replace the tables meanwhile.
      absl::Status status = Error(ENOENT);
      for (int tries = 0; tries < 8 && ErrorNumber(status) == ENOENT; ++tries) {
        KFS_ASSIGN_OR_RETURN(Shard shard, Shard::Load(archive_.store(), number));
        status = ListChildren(shards[number].emplace(std::move(shard)), children[number]);
      }
      return status;
    }));
    ShardedPaths strays;
    for (const std::vector<std::string>& paths : children) {
      for (const std::string& path : paths) {
        const uint32_t number = ShardOf(path, archive_.root());
        if (!shards[number]->Has(path)) strays[number].push_back(path);
      }
    }
    for (auto& [shard, paths] : strays) std::ranges::sort(paths);
    return strays;
  }

  absl::Status ListChildren(const Shard& shard, std::vector<std::string>& children) {
    children.clear();
    const std::vector<std::string> paths = shard.Directories();
    for (std::span<const std::string> rest = paths; !rest.empty();) {
      KFS_ASSIGN_OR_RETURN(const std::vector<Table> tables,
                           shard.ReadTables(archive_.store(), rest.first(shard.RunLength(rest))));
      rest = rest.subspan(tables.size());
      for (const Table& table : tables) {
        for (const Entry& entry : table.entries()) {
          if (S_ISDIR(entry.mode()) && !entry.name().empty())
            children.push_back(JoinPath(table.path(), entry.name()));
        }
      }
    }
    return absl::OkStatus();
  }

  absl::Status FindDirectories(HardLinks* links) {
    directories_.clear();
    for (uint32_t shard = 0; shard < archive_.root().shards(); ++shard) directories_[shard];
    directories_[ShardOf("/", archive_.root())].emplace_back("/");
    const size_t skipped = JoinPath(source_, "").size() - 1;
    uint64_t files = 0;
    size_t count = 0;
    auto visit = [&](const std::string& directory, std::span<const DirEntry> entries) {
      for (const DirEntry& entry : entries) {
        files += S_ISDIR(entry.type) || S_ISLNK(entry.type) ? 0 : 1;
        if (links != nullptr && entry.info && entry.info->is_file() && entry.info->nlink > 1 &&
            entry.info->size > 0)
          links->Add(JoinPath(directory, entry.name).substr(skipped), entry.info->inode);
        if (!S_ISDIR(entry.type)) continue;
        if (++count > kMaxArchiveDirectories)
          return Error(EFBIG,
                       Cat("an archive has at most ", kMaxArchiveDirectories, " directories"));
        std::string path = JoinPath(directory, entry.name).substr(skipped);
        directories_[ShardOf(path, archive_.root())].push_back(std::move(path));
      }
      return absl::OkStatus();
    };
    KFS_RETURN_IF_ERROR(client_.Walk(source_, visit, {.with_info = links != nullptr}));
    for (auto& [shard, paths] : directories_) std::ranges::sort(paths);
    progress_.SetTotal(files);
    return absl::OkStatus();
  }

  absl::Status Try(uint32_t number, Sender::Scope scope, const ArchiveOptions& options,
                   SeenLease& seen) {
    KFS_ASSIGN_OR_RETURN(Shard shard, Shard::Load(archive_.store(), number));
    if (shard.frozen()) return TakenByWriters(archive_.store());
    if (shard.last() != seen.last)
      seen = {shard.last(), Now() + std::chrono::milliseconds(shard.lease_ms())};
    if (shard.lease_ms() != 0 && Now() < seen.expiry) return absl::OkStatus();
    const absl::Status status =
        Sender(client_, source_, archive_, std::move(shard), scope, options, progress_)
            .Run(directories_.at(number));
    seen.done = status.ok();
    return ErrorNumber(status) == kLeaseLost ? absl::OkStatus() : status;
  }

  absl::Status AwaitLease(uint32_t shard, SeenLease& seen) {
    for (Backoff backoff; Now() < seen.expiry; std::this_thread::sleep_for(3 * backoff.Next())) {
      if (InterruptScope::Poll()) return Error(EINTR);
      KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> later,
                           Shard::ListJournal(archive_.store(), shard, seen.last));
      if (later.empty()) continue;
      Transaction newest;
      const absl::Status read =
          ReadSealed(archive_.store(), JournalKey(shard, later.back()), newest);
      if (ErrorNumber(read) == ENOENT) continue;
      KFS_RETURN_IF_ERROR(read);
      seen = {later.back(), Now() + std::chrono::milliseconds(newest.lease_ms())};
    }
    return absl::OkStatus();
  }

  const Client& client_;
  const std::string& source_;
  Archive& archive_;
  const ArchiveOptions& options_;
  JobProgress& progress_;
  ShardedPaths directories_;
};

absl::Status GuardOnlyCopies(s3::ObjectStore& store, const ArchiveOptions& options) {
  if (options.remove_source)
    return store.Put(kSourceRemovedKey, Seal(kSourceRemovedKey, v1::archive::Root()));
  if (!options.mirror || options.force) return absl::OkStatus();
  const absl::Status marked = store.Get(kSourceRemovedKey).status();
  if (!marked.ok()) return ErrorNumber(marked) == ENOENT ? absl::OkStatus() : marked;
  return Error(EPERM, Cat(Quote(store.UrlOf("")),
                          " has the only copies of what --remove-source has deleted, which "
                          "--delete would drop; add --force to do so"));
}

}  // namespace

absl::StatusOr<JobReport> ArchiveTree(const Client& caller, const std::string& given,
                                      const std::string& url, const ArchiveOptions& options) {
  if (options.mirror && options.remove_source)
    return Error(EINVAL, "a run that removes the source cannot also drop what the source lacks");
  KFS_RETURN_IF_ERROR(caller.Open(given, O_RDONLY | O_DIRECTORY).status());
  KFS_ASSIGN_OR_RETURN(const std::string source, RealPath(caller, given));
  const std::unique_ptr<const Client> client = caller.At({});
  v1::archive::Root fresh;
  fresh.set_source(source);
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<Archive> archive,
                       Archive::OpenOrMake(url, std::move(fresh)));
  if (archive->root().writable()) return TakenByWriters(archive->store());
  if (archive->root().source() != source && !options.force)
    return Error(EEXIST, Cat(Quote(url), " is the archive of ", Quote(archive->root().source()),
                             "; give another URL, or --force to replace its files by those of ",
                             Quote(source)));
  if (v1::archive::Root root = archive->root(); root.source() != source) {
    root.set_source(source);
    KFS_RETURN_IF_ERROR(archive->store().Put(kRootKey, Seal(kRootKey, root)));
  }
  KFS_RETURN_IF_ERROR(GuardOnlyCopies(archive->store(), options));
  JobProgress progress(options);
  KFS_RETURN_IF_ERROR(Mover(*client, source, *archive, options, progress).Run());
  if (options.verify || options.remove_source)
    KFS_RETURN_IF_ERROR(
        VerifyArchive(*archive, *client, options.remove_source ? &source : nullptr, progress));
  return progress.Finish(archive->store().requests());
}

}  // namespace kestrelfs::archive
