#ifndef KESTRELFS_TESTS_SIMULATION_LINKS_H_
#define KESTRELFS_TESTS_SIMULATION_LINKS_H_

#include <algorithm>
#include <map>
#include <optional>
#include <string>
#include <utility>

#include "tests/simulation/simulator.h"

namespace kestrelfs::simulation {

// What happens to a message between two hosts. Each has a delay of its own, so they overtake each
// other, even on one stream. A World owns it.
class Links {
 public:
  explicit Links(Simulator& simulator) : simulator_(simulator) {}

  // From now on, one message in so many is lost, and as many are very late. With 0, none is.
  void SetTrouble(size_t one_in) { trouble_ = one_in; }

  // All that `from` sends to `to` for that long is lost.
  void Cut(const std::string& from, const std::string& to, Duration length) {
    Duration& until = cut_until_[{from, to}];
    until = std::max(until, simulator_.now() + length);
    last_cut_ends_ = std::max(last_cut_ends_, until);
  }

  // How long a message takes, or nothing if it is lost.
  std::optional<Duration> Travel(const std::string& from, const std::string& to) {
    using namespace std::chrono_literals;
    const Duration now = simulator_.now();
    if ((now < last_cut_ends_ && now < cut_until_[{from, to}]) || simulator_.OneIn(trouble_))
      return std::nullopt;
    return simulator_.Between(20us, simulator_.OneIn(trouble_) ? 100ms : 1ms);
  }

  // How long a sender takes to notice a loss, as by a reset or an unanswered ping.
  Duration TimeToNotice() {
    using namespace std::chrono_literals;
    return simulator_.Between(100us, simulator_.OneIn(8) ? 200ms : 10ms);
  }

 private:
  Simulator& simulator_;
  size_t trouble_ = 0;
  std::map<std::pair<std::string, std::string>, Duration> cut_until_;
  Duration last_cut_ends_{};
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_LINKS_H_
