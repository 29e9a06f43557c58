#include "common/base/interrupt.h"

#include <utility>

namespace kestrelfs {

namespace {

thread_local InterruptScope* innermost_scope = nullptr;
thread_local int locked_stretches = 0;

}  // namespace

InterruptScope::InterruptScope(std::function<bool()> check)
    : check_(std::move(check)), outer_(std::exchange(innermost_scope, this)) {}

InterruptScope::~InterruptScope() { innermost_scope = outer_; }

InterruptScope::Locked::Locked() { ++locked_stretches; }

InterruptScope::Locked::~Locked() { --locked_stretches; }

bool InterruptScope::MayReenter() { return locked_stretches == 0; }

bool InterruptScope::Active() { return innermost_scope != nullptr; }

bool InterruptScope::Poll() {
  InterruptScope* const scope = innermost_scope;
  if (scope == nullptr) return false;
  if (!scope->fired_ && Now() >= scope->next_check_) {
    scope->fired_ = scope->check_();
    scope->next_check_ = Now() + kInterruptPeriod / 2;
  }
  return scope->fired_;
}

}  // namespace kestrelfs
