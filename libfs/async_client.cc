#include <iterator>

#include "common/base/status.h"
#include "kestrelfs/async.h"
#include "libfs/async_queue.h"

namespace kestrelfs {

namespace {

using libfs::AsyncJob;

// Stats take the last and the three after it, by their options.
enum JobKind { kReadManyJob = AsyncJob::kBorrowing + 1, kReadRangesJob, kStatJob };

const absl::Status& StatusIn(const absl::Status& result) { return result; }
template <typename Value>
const absl::Status& StatusIn(const absl::StatusOr<Value>& result) {
  return result.status();
}

// A call with one result for each item.
template <typename Item, typename Result>
class BatchJob final : public AsyncJob {
 public:
  using Results = std::vector<Result>;
  using Call = std::function<Results(std::span<const Item>)>;

  BatchJob(int kind, std::vector<Item> items, std::function<void(Results)> done,
           const CallOptions& options, Call call)
      : AsyncJob(kind, items.size(), options.deadline),
        items_(std::move(items)),
        done_(std::move(done)),
        call_(std::move(call)) {}

 private:
  void Run(std::span<const libfs::AsyncJobPtr> batch) override {
    for (const libfs::AsyncJobPtr& other : batch.subspan(1))
      std::ranges::move(static_cast<BatchJob&>(*other).items_, std::back_inserter(items_));
    Results results = call_(items_);
    auto next = std::make_move_iterator(results.begin());
    for (const libfs::AsyncJobPtr& member : batch) {
      auto& job = static_cast<BatchJob&>(*member);
      const auto first = std::exchange(next, next + job.size());
      if (job.Finish()) job.Report(Results(first, next));
    }
  }

  void Fail(const absl::Status& cause) override {
    Results results;
    results.reserve(size());
    while (results.size() < size()) results.emplace_back(cause);
    Report(std::move(results));
  }

  void Report(Results results) {
    for (Result& result : results) {
      if (stopped_by() != 0 && ErrorNumber(StatusIn(result)) == EINTR) result = Error(stopped_by());
    }
    std::exchange(done_, nullptr)(std::move(results));
  }

  std::vector<Item> items_;            // The thread that runs the job takes them.
  std::function<void(Results)> done_;  // The thread that ends the job takes it.
  const Call call_;
};

template <typename Item, typename Result, typename Call>
libfs::AsyncJobPtr NewJob(int kind, std::vector<Item> items,
                          std::function<void(std::vector<Result>)> done, const CallOptions& options,
                          Call call) {
  return std::make_shared<BatchJob<Item, Result>>(kind, std::move(items), std::move(done), options,
                                                  std::move(call));
}

}  // namespace

void AsyncCall::Cancel() const {
  if (const libfs::AsyncJobPtr job = job_.lock()) job->Stop(ECANCELED);
}

AsyncClient::AsyncClient(const Client& client)
    : client_(client.context_), queue_(std::make_unique<libfs::AsyncQueue>()) {}

AsyncClient::~AsyncClient() {
  if (queue_->inherited()) std::ignore = queue_.release();
}

AsyncCall AsyncClient::Start(const libfs::AsyncJobPtr& job) {
  queue_->Push(job);
  return AsyncCall(job);
}

AsyncCall AsyncClient::ReadMany(std::vector<std::string> paths, std::function<void(Contents)> done,
                                const CallOptions& options) {
  return Start(NewJob(kReadManyJob, std::move(paths), std::move(done), options,
                      [this](auto all) { return client_.ReadMany(all); }));
}

AsyncCall AsyncClient::ReadRanges(std::vector<FileRange> ranges, std::function<void(Contents)> done,
                                  const CallOptions& options) {
  return Start(NewJob(kReadRangesJob, std::move(ranges), std::move(done), options,
                      [this](auto all) { return client_.ReadRanges(all); }));
}

AsyncCall AsyncClient::StatMany(std::vector<std::string> paths, const StatOptions& stat_options,
                                std::function<void(Infos)> done, const CallOptions& options) {
  const int kind =
      kStatJob + (stat_options.follow_symlinks ? 1 : 0) + (stat_options.exact_directories ? 2 : 0);
  return Start(
      NewJob(kind, std::move(paths), std::move(done), options,
             [this, stat_options](auto all) { return client_.StatMany(all, stat_options); }));
}

AsyncCall AsyncClient::ReadRangesInto(std::vector<FileRange> ranges, std::span<char> buffer,
                                      std::function<void(Counts)> done,
                                      const CallOptions& options) {
  return Start(NewJob(AsyncJob::kBorrowing, std::move(ranges), std::move(done), options,
                      [this, buffer](auto all) { return client_.ReadRangesInto(all, buffer); }));
}

AsyncCall AsyncClient::WriteMany(std::vector<WriteItem> items, std::function<void(Statuses)> done,
                                 const CallOptions& options) {
  return Start(NewJob(AsyncJob::kBorrowing, std::move(items), std::move(done), options,
                      [this](auto all) { return client_.WriteMany(all); }));
}

}  // namespace kestrelfs
