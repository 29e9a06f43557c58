// RestoreTree: the directories first, then the files shard by shard, then the hard links, and last
// the directories' attributes. Every step may be repeated.
#include <map>
#include <thread>
#include <utility>

#include "common/base/local_file.h"
#include "common/base/mutex.h"
#include "common/base/path.h"
#include "frontends/archive/destination.h"
#include "frontends/archive/job_progress.h"

namespace kestrelfs::archive {

namespace {

// This process's part in one RestoreTree call. RestoreShard runs on several threads at once, which
// change only `links_` and what is thread-safe. The other steps run on the caller's thread.
class Restorer {
 public:
  Restorer(Archive& archive, Destination& out, JobProgress& progress)
      : archive_(archive), out_(out), progress_(progress) {}

  absl::Status RestoreOne(const Archive::Found& found, std::string path) {
    if (const auto there = out_.Look(std::array{path}).front(); there.ok() && there->is_directory())
      path = JoinPath(path, LastName(found.path));
    progress_.SetTotal(1);
    FileFetcher::Files files = {{path, found.entry}};
    KFS_RETURN_IF_ERROR(Write(files));
    return out_.Sync(FolderOf(path));
  }

  absl::Status RestoreAll(const Archive::Found& top, const std::string& destination) {
    skipped_ = top.path == "/" ? 0 : top.path.size();
    destination_ = destination;
    uint64_t files = 0;
    std::vector<absl::Status> lacking;
    KFS_ASSIGN_OR_RETURN(const std::vector<Archive::Found> directories,
                         archive_.DirectoriesFrom(top, &files, &lacking));
    for (const absl::Status& status : lacking) progress_.Fail(status);
    progress_.SetTotal(files);
    std::map<size_t, FileFetcher::Files> levels;
    for (const Archive::Found& directory : directories) {
      by_shard_[ShardOf(directory.path, archive_.root())].push_back(directory.path);
      levels[directory.path == top.path ? 0 : std::ranges::count(directory.path, '/')].push_back(
          {PlaceOf(directory.path), directory.entry});
    }
    KFS_RETURN_IF_ERROR(out_.MakeTop(levels[0].front()));
    for (const auto& [depth, level] : levels) {
      if (depth == 0) continue;
      KFS_RETURN_IF_ERROR(out_.MakeDirectories(level));
      progress_.Update(
          [count = level.size()](JobReport& report) { report.counts.directories += count; });
    }
    std::vector<int> done(archive_.root().shards());
    for (const bool patient : {false, true}) {
      KFS_RETURN_IF_ERROR(progress_.ForEachShard(ShardsIn(by_shard_), [&](uint32_t shard) {
        if (done[shard] != 0) return absl::OkStatus();
        KFS_ASSIGN_OR_RETURN(done[shard],
                             UnderLease(shard, patient, [&] { return RestoreShard(shard); }));
        return absl::OkStatus();
      }));
    }
    KFS_RETURN_IF_ERROR(UnderLease(archive_.root().shards(), /*patient=*/true, [&] {
                          KFS_RETURN_IF_ERROR(RestoreLinks());
                          // Deepest first, since a parent's mode may shut us out of its children.
                          for (auto level = levels.rbegin(); level != levels.rend(); ++level)
                            KFS_RETURN_IF_ERROR(out_.FinishDirectories(level->second));
                          return absl::OkStatus();
                        }).status());
    return out_.Sync(destination);
  }

 private:
  // The names of hard-linked files, by identity and then by place.
  using Links = std::map<uint64_t, std::map<std::string, Entry>>;

  std::string PlaceOf(const std::string& path) const {
    return Below(destination_, std::string_view(path).substr(skipped_));
  }

  // Returns whether it has run.
  absl::StatusOr<bool> UnderLease(uint32_t number, bool patient,
                                  absl::FunctionRef<absl::Status()> work) {
    for (Backoff backoff;; std::this_thread::sleep_for(backoff.Next())) {
      KFS_ASSIGN_OR_RETURN(const bool taken, out_.TryLease(number));
      if (taken) break;
      if (!patient) return false;
    }
    absl::Status status = work();
    const InterruptScope briefly(
        [limit = Now() + std::chrono::seconds(1)] { return Now() > limit; });
    out_.EndLease(number).IgnoreError();  // It also ends by itself.
    KFS_RETURN_IF_ERROR(status);
    return true;
  }

  absl::Status RestoreShard(uint32_t shard) {
    FileFetcher fetcher([this](FileFetcher::Files& files) { return Write(files); });
    KFS_RETURN_IF_ERROR(archive_.ForEachTable(by_shard_.at(shard), [&](const Table& table) {
      for (const Entry& entry : table.entries()) {
        if (S_ISDIR(entry.mode())) continue;
        const std::string path = JoinPath(table.path(), entry.name());
        if (entry.links() < 2) {
          KFS_RETURN_IF_ERROR(fetcher.Add(PlaceOf(path), entry));
          continue;
        }
        const MutexLock lock(links_mutex_);
        links_[IdentityOf(path, entry)].emplace(PlaceOf(path), entry);
      }
      return absl::OkStatus();
    }));
    return fetcher.Flush();
  }

  absl::Status RestoreLinks() {
    MutexLock lock(links_mutex_);
    const Links links = std::exchange(links_, {});
    lock.Unlock();
    FileFetcher fetcher([this](FileFetcher::Files& files) { return Write(files); });
    for (const auto& [identity, names] : links)
      KFS_RETURN_IF_ERROR(fetcher.Add(names.begin()->first, names.begin()->second));
    KFS_RETURN_IF_ERROR(fetcher.Flush());
    for (const auto& [identity, names] : links) {
      std::vector<std::string> paths;
      for (const auto& [path, entry] : names) paths.push_back(path);
      const std::vector<absl::StatusOr<FileInfo>> infos = out_.Look(paths);
      for (size_t i = 1; infos.front().ok() && i < paths.size(); ++i) {
        const bool linked = infos[i].ok() && infos[i]->inode == infos.front()->inode;
        if (!linked) KFS_RETURN_IF_ERROR(out_.Link(paths.front(), paths[i]));
        progress_.Count(infos.front()->mode, 0, linked);
      }
    }
    return absl::OkStatus();
  }

  absl::Status Write(FileFetcher::Files& files) {
    std::vector<std::string> paths;
    for (const FileFetcher::File& file : files) paths.push_back(file.path);
    const std::vector<absl::StatusOr<FileInfo>> infos = out_.Look(paths);
    FileFetcher::Files missing;
    for (size_t i = 0; i < files.size(); ++i) {
      const Entry& entry = files[i].entry;
      const bool whole =
          infos[i].ok() && ((infos[i]->mode ^ entry.mode()) & ~(S_ISUID | S_ISGID)) == 0 &&
          infos[i]->size == entry.size() && infos[i]->mtime_ns == entry.mtime_ns() &&
          (!out_.keeps_tags() || !S_ISREG(entry.mode()) || entry.content_tag().empty() ||
           infos[i]->content_tag == entry.content_tag());
      whole ? progress_.Count(entry.mode(), entry.size(), /*unchanged=*/true)
            : missing.push_back(std::move(files[i]));
    }
    return WriteMissing(missing);
  }

  // A damaged object costs only the files that have a piece in the damage.
  absl::Status WriteMissing(FileFetcher::Files& files) {
    auto is_damage = [](const absl::Status& status) {
      return ErrorNumber(status) == EBADMSG || ErrorNumber(status) == ENOENT;
    };
    if (absl::Status filled = FileFetcher::Fill(archive_.store(), files); !filled.ok()) {
      if (!is_damage(filled)) return filled;
      if (files.size() == 1) progress_.Fail(filled);
      if (files.size() == 1) return absl::OkStatus();
      const auto middle = files.begin() + std::ssize(files) / 2;
      for (FileFetcher::Files half :
           {FileFetcher::Files(files.begin(), middle), FileFetcher::Files(middle, files.end())})
        KFS_RETURN_IF_ERROR(WriteMissing(half));
      return absl::OkStatus();
    }
    std::vector<const FileFetcher::File*> small;
    for (const FileFetcher::File& file : files) {
      if (FileFetcher::IsSmall(file.entry)) {
        small.push_back(&file);
        continue;
      }
      const absl::Status status =
          S_ISREG(file.entry.mode())
              ? out_.WriteLarge(file,
                                [&](const Destination::Write& write) {
                                  return FileFetcher::Stream(archive_.store(), file, write);
                                })
              : out_.MakeSpecial(file);
      if (!is_damage(status) && ErrorNumber(status) != EPERM) KFS_RETURN_IF_ERROR(status);
      status.ok() ? progress_.Count(file.entry.mode(), file.entry.size(), /*unchanged=*/false)
                  : progress_.Fail(status);
    }
    KFS_RETURN_IF_ERROR(out_.WriteSmall(small));
    for (const FileFetcher::File* file : small)
      progress_.Count(file->entry.mode(), file->entry.size(), /*unchanged=*/false);
    return absl::OkStatus();
  }

  Archive& archive_;
  Destination& out_;
  JobProgress& progress_;
  std::string destination_;
  size_t skipped_ = 0;
  ShardedPaths by_shard_;
  Mutex links_mutex_;
  Links links_ ABSL_GUARDED_BY(links_mutex_);
};

}  // namespace

absl::StatusOr<JobReport> RestoreTree(const std::string& url, const Client* client,
                                      const std::string& destination,
                                      const TransferOptions& options) {
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<Archive> archive, Archive::Open(url));
  const absl::StatusOr<Archive::Found> found =
      archive->Find(archive->inner_path(), /*follow_symlinks=*/false);
  KFS_RETURN_IF_ERROR(Annotate(found.status(), Quote(url)));
  const std::unique_ptr<Destination> out =
      client == nullptr ? MakeLocalDestination() : MakeClusterDestination(*client);
  KFS_ASSIGN_OR_RETURN(std::string real, out->Resolve(destination));
  // One entry replaces a symlink that is in its way, and not what that leads to.
  if (const auto there = out->Look({&real, 1}).front();
      !S_ISDIR(found->entry.mode()) && !(there.ok() && there->is_directory())) {
    KFS_ASSIGN_OR_RETURN(real,
                         out->Resolve(client == nullptr ? FolderOf(destination)
                                                        : std::string(ParentPath(destination))));
    real = JoinPath(real, LastName(destination));
  }
  JobProgress progress(options);
  Restorer restorer(*archive, *out, progress);
  KFS_RETURN_IF_ERROR(S_ISDIR(found->entry.mode()) ? restorer.RestoreAll(*found, real)
                                                   : restorer.RestoreOne(*found, real));
  return progress.Finish(archive->store().requests());
}

}  // namespace kestrelfs::archive
