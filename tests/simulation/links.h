#ifndef KESTRELFS_TESTS_SIMULATION_LINKS_H_
#define KESTRELFS_TESTS_SIMULATION_LINKS_H_

#include <optional>
#include <set>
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

  // All that `from` sends to `to` is lost, until Heal.
  void Cut(const std::string& from, const std::string& to) { cut_.emplace(from, to); }
  void Heal() { cut_.clear(); }

  // How long a message takes, or nothing if it is lost.
  std::optional<Duration> Travel(const std::string& from, const std::string& to) {
    using namespace std::chrono_literals;
    if ((!cut_.empty() && cut_.contains({from, to})) || simulator_.OneIn(trouble_))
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
  std::set<std::pair<std::string, std::string>> cut_;
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_LINKS_H_
