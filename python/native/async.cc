// What kestrelfs._aio needs. LibFS's threads never take the GIL: they leave the results with the
// call, and wake the event loop, which converts them.
#include "kestrelfs/async.h"

#include <pybind11/stl.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <deque>
#include <future>
#include <optional>

#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/threads/fork.h"
#include "python/native/convert.h"

namespace kestrelfs::python {

namespace {

// The numbers of the calls that have ended, for one event loop, which watches the descriptor. The
// loop and the running calls share in owning it. Thread-safe.
class Completions {
 public:
  Completions() { Check(fd_ < 0 ? Error(errno) : absl::OkStatus(), py::none()); }
  Completions(const Completions&) = delete;
  Completions& operator=(const Completions&) = delete;
  ~Completions() { close(fd_); }

  int fd() const { return fd_; }

  void Add(uint64_t number) {
    const MutexLock lock(mutex_);
    if (ended_.empty()) eventfd_write(fd_, 1);
    ended_.push_back(number);
  }

  std::vector<uint64_t> Take() {
    const MutexLock lock(mutex_);
    eventfd_t ignored = 0;
    eventfd_read(fd_, &ignored);
    return std::exchange(ended_, {});
  }

 private:
  const int fd_ = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
  Mutex mutex_;
  std::vector<uint64_t> ended_ ABSL_GUARDED_BY(mutex_);
};

// One call, and the memory that it borrows. Python owns it, starts it once, and uses it with the
// GIL.
class PendingCall {
 public:
  PendingCall(AsyncClient& client, std::shared_ptr<Completions> completions, uint64_t number,
              std::optional<double> timeout)
      : client_(client), completions_(std::move(completions)), number_(number) {
    if (timeout) {
      options_.deadline = Now() + std::chrono::ceil<Duration>(
                                      std::chrono::duration<double>(std::min(*timeout, 1e9)));
    }
  }
  PendingCall(const PendingCall&) = delete;
  PendingCall& operator=(const PendingCall&) = delete;
  ~PendingCall() {
    if (!ended_.valid() || generation_ != ForkGeneration()) return;
    call_.Cancel();
    const ReleasedGil released;
    ended_.wait();
  }

  void ReadMany(const py::list& paths) {
    paths_ = paths;
    std::vector<std::string> names = ToPaths(paths);
    call_ = client_.ReadMany(std::move(names), Done<Buffer>(ToBytes), options_);
  }

  void ReadRanges(const py::list& triples, py::handle out) {
    std::vector<FileRange> ranges = ToRanges(triples, paths_);
    if (out.is_none()) {
      call_ = client_.ReadRanges(std::move(ranges), Done<Buffer>(ToBytes), options_);
      return;
    }
    const std::span<char> buffer = borrowed_.emplace_back(out, /*writable=*/true).bytes();
    call_ = client_.ReadRangesInto(std::move(ranges), buffer,
                                   Done<size_t>([](size_t count) { return py::int_(count); }),
                                   options_);
  }

  void StatMany(const py::list& paths, bool follow_symlinks) {
    paths_ = paths;
    std::vector<std::string> names = ToPaths(paths);
    call_ = client_.StatMany(std::move(names), {follow_symlinks, /*exact_directories=*/true},
                             Done<FileInfo>([](const FileInfo& info) { return StatMaker()(info); }),
                             options_);
  }

  void WriteMany(const py::list& paths, const py::list& contents) {
    paths_ = paths;
    names_ = ToPaths(paths);
    std::vector<WriteItem> items;
    std::vector<absl::StatusOr<size_t>> sizes;
    for (size_t i = 0; i < names_.size(); ++i) {
      items.push_back({names_[i], borrowed_.emplace_back(contents[i], /*writable=*/false).text()});
      sizes.emplace_back(items.back().data.size());
    }
    auto done = [sizes, report = Done<size_t>([](size_t size) { return py::int_(size); })](
                    const AsyncClient::Statuses& statuses) mutable {
      for (size_t i = 0; i < sizes.size(); ++i) {
        if (!statuses[i].ok()) sizes[i] = statuses[i];
      }
      report(std::move(sizes));
    };
    call_ = client_.WriteMany(std::move(items), std::move(done), options_);
  }

  void Cancel() const { call_.Cancel(); }

  // Once, after it has ended.
  py::list Results() { return ended_.get()(paths_); }

 private:
  using Converter = std::function<py::list(const py::list& paths)>;

  static py::bytes ToBytes(const Buffer& buffer) { return {buffer.data(), buffer.size()}; }

  // Call it last: the destructor then waits until the result has been called.
  template <typename Value, typename Convert>
  std::function<void(std::vector<absl::StatusOr<Value>>)> Done(Convert convert) {
    const auto promise = std::make_shared<std::promise<Converter>>();
    ended_ = promise->get_future();
    return [promise, convert, completions = completions_, number = number_](auto results) {
      auto kept = std::make_shared<decltype(results)>(std::move(results));
      promise->set_value(
          [kept, convert](const py::list& paths) { return ToList(*kept, paths, convert); });
      completions->Add(number);
    };
  }

  AsyncClient& client_;
  const std::shared_ptr<Completions> completions_;
  const uint64_t number_;
  const uint32_t generation_ = ForkGeneration();
  CallOptions options_;
  py::list paths_;
  std::vector<std::string> names_;
  std::deque<BorrowedBuffer> borrowed_;
  AsyncCall call_;
  std::future<Converter> ended_;
};

}  // namespace

void BindAsync(py::module_& module) {
  py::class_<AsyncClient, Owned<AsyncClient>>(module, "AsyncClient").def(py::init<const Client&>());
  py::class_<Completions, std::shared_ptr<Completions>>(module, "Completions")
      .def(py::init<>())
      .def("fileno", &Completions::fd)
      .def("take", &Completions::Take);
  py::class_<PendingCall>(module, "PendingCall")
      .def(py::init<AsyncClient&, std::shared_ptr<Completions>, uint64_t, std::optional<double>>(),
           py::keep_alive<1, 2>())
      .def("read_many", &PendingCall::ReadMany)
      .def("read_ranges", &PendingCall::ReadRanges)
      .def("stat_many", &PendingCall::StatMany)
      .def("write_many", &PendingCall::WriteMany)
      .def("cancel", &PendingCall::Cancel)
      .def("results", &PendingCall::Results);
}

}  // namespace kestrelfs::python
