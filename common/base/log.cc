#include "common/base/log.h"

#include <unistd.h>

#include <array>
#include <ctime>

#include "common/base/strings.h"

namespace kestrelfs {

namespace {

thread_local const std::function<void(std::string_view)>* log_sink = nullptr;

}  // namespace

LogCapture::LogCapture(std::function<void(std::string_view)> sink) : sink_(std::move(sink)) {
  log_sink = &sink_;
}

LogCapture::~LogCapture() { log_sink = nullptr; }

void Log(std::string_view message) {
  if (log_sink != nullptr) return (*log_sink)(message);
  const std::time_t now = std::time(nullptr);
  std::tm parts{};
  std::array<char, 32> stamp{};
  const size_t length =
      std::strftime(stamp.data(), stamp.size(), "%FT%TZ ", gmtime_r(&now, &parts));
  const std::string line = Cat(std::string_view(stamp.data(), length), message, "\n");
  // One write keeps the lines of different threads apart. A failure has nowhere to be reported.
  [[maybe_unused]] const ssize_t written = write(STDERR_FILENO, line.data(), line.size());
}

void FailureLog::Note(std::string_view context, const absl::Status& outcome) {
  if (!outcome.ok() && outcome != last_) Log(Cat(context, ": ", outcome.message()));
  last_ = outcome;
}

}  // namespace kestrelfs
