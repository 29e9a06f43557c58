#include "tools/node/supervisor.h"

#include <algorithm>
#include <utility>

#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::node {
namespace {

constexpr std::chrono::milliseconds kShortestRestartPause{200};
constexpr std::chrono::seconds kLongestRestartPause{10};

}  // namespace

absl::Status Supervisor::Keep(const std::string& name, const Recipe& recipe) {
  Slot& slot = slots_[name];
  if (slot.child != nullptr) {
    const std::optional<std::string> end = slot.child->Poll();
    slot.was_ready |= slot.child->ready();
    if (!end) return absl::OkStatus();
    slot.child = nullptr;
    slot.pause =
        Now() - slot.started > kLongestRestartPause
            ? Duration::zero()
            : std::clamp<Duration>(2 * slot.pause, kShortestRestartPause, kLongestRestartPause);
    slot.next_start = Now() + slot.pause;
    Log(*end);
    return slot.was_ready ? absl::OkStatus() : Error(ECHILD, *end);
  }
  if (Now() < slot.next_start) return absl::OkStatus();
  const absl::StatusOr<Child::Command> command = recipe();
  absl::StatusOr<std::unique_ptr<Child>> child =
      command.ok() ? Child::Start(*command) : command.status();
  slot.failures.Note(Cat(name, " waits"), child.status());
  if (child.ok() && slot.started != Instant()) Log(Cat("starting ", name, " again"));
  if (child.ok()) slot.child = *std::move(child);
  slot.started = Now();
  slot.next_start = Now() + std::chrono::seconds(1);
  return absl::OkStatus();
}

bool Supervisor::IsReady(const std::string& name) const {
  const auto found = slots_.find(name);
  return found != slots_.end() && found->second.was_ready;
}

void Supervisor::Stop(const std::string& name, Duration patience) {
  const auto slot = slots_.extract(name);
  if (slot.empty() || slot.mapped().child == nullptr) return;
  slot.mapped().child->Terminate();
  slot.mapped().child->AwaitEnd(Now() + patience);
}

void Supervisor::StopAllBut(const std::string& spared, Duration patience) {
  const Instant deadline = Now() + patience;
  for (const auto& [name, slot] : slots_) {
    if (name != spared && slot.child != nullptr) slot.child->Terminate();
  }
  for (const auto& [name, slot] : slots_) {
    if (name != spared && slot.child != nullptr) slot.child->AwaitEnd(deadline);
  }
  std::erase_if(slots_, [&](const auto& slot) { return slot.first != spared; });
}

}  // namespace kestrelfs::node
