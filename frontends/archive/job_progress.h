#ifndef KESTRELFS_FRONTENDS_ARCHIVE_JOB_PROGRESS_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_JOB_PROGRESS_H_

#include <random>

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/random.h"
#include "common/base/strings.h"
#include "common/threads/parallel.h"
#include "frontends/archive/job.h"

namespace kestrelfs::archive {

// What the threads of an archive or restore job have done. Any of them may call Count, Update and
// Fail. The other methods are for the thread that runs the job, so the callbacks in the options run
// only there.
class JobProgress {
 public:
  explicit JobProgress(const TransferOptions& options) : options_(options) {}

  void Count(uint32_t mode, uint64_t size, bool unchanged) {
    Update([&](JobReport& report) {
      TransferCounts& counts = report.counts;
      ++(S_ISDIR(mode) ? counts.directories : S_ISLNK(mode) ? counts.symlinks : counts.files);
      counts.bytes += S_ISREG(mode) ? size : 0;
      counts.unchanged += unchanged && !S_ISDIR(mode) && !S_ISLNK(mode) ? 1 : 0;
    });
  }
  // `change` runs under the lock.
  void Update(absl::FunctionRef<void(JobReport&)> change) {
    const MutexLock lock(mutex_);
    change(report_);
  }
  // The job goes on, and fails at its end.
  void Fail(const absl::Status& cause) {
    const MutexLock lock(mutex_);
    first_failure_.Update(cause);
    if (++failures_ <= kMaxWarnings) warnings_.emplace_back(cause.message());
  }
  void SetTotal(uint64_t files) { total_ = files; }

  // Passes the new warnings and the progress to the callbacks.
  void Publish() {
    MutexLock lock(mutex_);
    const TransferCounts done = report_.counts;
    const std::vector<std::string> warnings = std::exchange(warnings_, {});
    lock.Unlock();
    for (const std::string& line : warnings) {
      if (options_.on_warning) options_.on_warning(line);
    }
    if (options_.on_progress)
      options_.on_progress(
          {done, total_,
           std::min(1.0, static_cast<double>(done.files + 1) / static_cast<double>(total_ + 1))});
  }

  // Runs `work` for each shard on a few threads. Each mover has an order of its own.
  absl::Status ForEachShard(std::vector<uint32_t> shards,
                            absl::FunctionRef<absl::Status(uint32_t)> work) {
    std::ranges::shuffle(shards, std::minstd_rand(RandomId() % INT32_MAX));
    return InParallel(
        shards.size(), kMaxMoverThreads, [&](size_t i) { return work(shards[i]); },
        [this] { Publish(); });
  }

  // Fails if Fail was ever called.
  absl::StatusOr<JobReport> Finish(uint64_t requests) {
    Publish();
    const MutexLock lock(mutex_);
    report_.requests = requests;
    if (failures_ == 0) return report_;
    return Annotate(first_failure_, Cat("all is done but ", failures_,
                                        failures_ == 1 ? " entry" : " entries; the first"));
  }

 private:
  static constexpr uint64_t kMaxWarnings = 1000;

  const TransferOptions& options_;
  uint64_t total_ = 0;
  Mutex mutex_;
  JobReport report_ ABSL_GUARDED_BY(mutex_);
  std::vector<std::string> warnings_ ABSL_GUARDED_BY(mutex_);
  uint64_t failures_ ABSL_GUARDED_BY(mutex_) = 0;
  absl::Status first_failure_ ABSL_GUARDED_BY(mutex_);
};

// Directories, by their shards.
using ShardedPaths = std::map<uint32_t, std::vector<std::string>>;

inline std::vector<uint32_t> ShardsIn(const ShardedPaths& paths) {
  std::vector<uint32_t> shards;
  for (const auto& [shard, own] : paths) shards.push_back(shard);
  return shards;
}

// Where a path of an archive is in a tree whose top is `top`.
inline std::string Below(const std::string& top, std::string_view path) {
  return path == "/" || path.empty()
             ? top
             : Cat(top.ends_with('/') ? top.substr(0, top.size() - 1) : top, path);
}

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_JOB_PROGRESS_H_
