#include "tests/simulation/coroutine.h"

#include <boost/context/protected_fixedsize_stack.hpp>
#include <vector>

#include "absl/base/config.h"
#include "common/base/limits.h"

namespace kestrelfs::simulation {

namespace {

namespace context = boost::context;

#ifdef ABSL_HAVE_ADDRESS_SANITIZER
extern "C" void __sanitizer_start_switch_fiber(void**, const void*, size_t);
extern "C" void __sanitizer_finish_switch_fiber(void*, const void**, size_t*);
extern "C" void __asan_unpoison_memory_region(const volatile void*, size_t);
constexpr auto kBeforeSwitch = __sanitizer_start_switch_fiber;
constexpr auto kAfterSwitch = __sanitizer_finish_switch_fiber;
constexpr auto kUnpoison = __asan_unpoison_memory_region;
#else
constexpr auto kBeforeSwitch = [](void**, const void*, size_t) {};
constexpr auto kAfterSwitch = [](void*, const void**, size_t*) {};
constexpr auto kUnpoison = [](const void*, size_t) {};
#endif

// Mapping a stack would take longer than most threads run, so those that have ended are used again.
class StackPool {
 public:
  static context::stack_context Take() {
    if (Idle().empty()) return context::protected_fixedsize_stack(512 * kKiB).allocate();
    const context::stack_context stack = Idle().back();
    Idle().pop_back();
    // The outermost frames of its last thread never returned.
    kUnpoison(static_cast<char*>(stack.sp) - 16 * kKiB, 16 * kKiB);
    return stack;
  }

  void deallocate(context::stack_context& stack) { Idle().push_back(stack); }

 private:
  static std::vector<context::stack_context>& Idle() {
    thread_local std::vector<context::stack_context> idle;
    return idle;
  }
};

}  // namespace

Coroutine::Coroutine(std::function<void()> body) : stack_(StackPool::Take()) {
  inside_ =
      context::fiber(std::allocator_arg, context::preallocated(stack_.sp, stack_.size, stack_),
                     StackPool(), [this, body = std::move(body)](context::fiber&& outside) {
                       kAfterSwitch(nullptr, &outer_bottom_, &outer_size_);
                       outside_ = std::move(outside);
                       body();
                       kBeforeSwitch(nullptr, outer_bottom_, outer_size_);
                       return std::move(outside_);
                     });
}

void Coroutine::Resume() {
  void* saved = nullptr;
  kBeforeSwitch(&saved, static_cast<char*>(stack_.sp) - stack_.size, stack_.size);
  inside_ = std::move(inside_).resume();
  kAfterSwitch(saved, nullptr, nullptr);
}

void Coroutine::Suspend() {
  void* saved = nullptr;
  kBeforeSwitch(&saved, outer_bottom_, outer_size_);
  outside_ = std::move(outside_).resume();
  kAfterSwitch(saved, nullptr, nullptr);
}

}  // namespace kestrelfs::simulation
