#ifndef KESTRELFS_COMMON_BASE_FAULT_HOOK_H_
#define KESTRELFS_COMMON_BASE_FAULT_HOOK_H_

#include <functional>
#include <string_view>
#include <utility>

namespace kestrelfs {

// Servers call this between the steps of a protocol, so that a test can crash or pause them there.
// Each part keeps a copy, and calls it on whichever thread takes the step. The default does
// nothing.
class FaultHook {
 public:
  FaultHook() = default;
  explicit FaultHook(std::function<void(std::string_view)> hook) : hook_(std::move(hook)) {}

  void Reach(std::string_view point) const {
    if (hook_) hook_(point);
  }

 private:
  std::function<void(std::string_view)> hook_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_FAULT_HOOK_H_
