#ifndef KESTRELFS_LIBFS_BACKGROUND_H_
#define KESTRELFS_LIBFS_BACKGROUND_H_

#include <atomic>
#include <future>
#include <memory>
#include <system_error>
#include <utility>

#include "common/interrupt.h"

namespace kestrelfs::libfs {

// Work on a thread of its own, which is interrupted when its owner is, or loses interest. If no
// thread is to be had, the work runs in Get.
template <typename Value>
class Background {
 public:
  template <typename Work>
  explicit Background(Work work) {
    auto run = [work = std::make_shared<Work>(std::move(work))] { return (*work)(); };
    try {
      result_ = std::async(std::launch::async, [this, run] {
        const InterruptScope scope([this] { return cancelled_.load(); });
        return run();
      });
    } catch (const std::system_error&) {
      result_ = std::async(std::launch::deferred, run);
    }
  }
  Background(const Background&) = delete;
  Background& operator=(const Background&) = delete;

  // Waits for the thread.
  ~Background() { cancelled_ = true; }

  // Call it once at most.
  Value Get() {
    while (result_.wait_for(kInterruptPeriod) == std::future_status::timeout) {
      if (InterruptScope::Poll()) cancelled_ = true;
    }
    return result_.get();
  }

 private:
  std::atomic<bool> cancelled_ = false;
  std::future<Value> result_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_BACKGROUND_H_
