#ifndef KESTRELFS_TESTS_SIMULATION_VOLUME_H_
#define KESTRELFS_TESTS_SIMULATION_VOLUME_H_

#include <deque>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "common/base/fault_hook.h"
#include "libfs/transport/transport.h"
#include "tests/simulation/history.h"
#include "tests/simulation/world.h"

namespace kestrelfs::simulation {

// A real coordinator and two real MNodes, each on a machine of its own, and LibFS's real retry
// loop. It keeps a history of the calls that are made through it.
class Volume {
 public:
  static constexpr uint32_t kGroups = 2;

  explicit Volume(World& world);
  ~Volume();

  Node& coordinator() { return nodes_.back(); }
  Node& mnode(uint32_t group) { return nodes_[group]; }

  // The next server to reach a FaultHook's point for the `count`th time from now crashes there.
  // With 0, none does.
  void CrashAtStep(size_t count) { steps_to_crash_ = count; }
  bool awaits_crash() const { return steps_to_crash_ > 0; }

  // Makes the calls as one batch, which any simulated thread may.
  void Run(std::vector<Call> calls);

  // Looks at the paths, and then checks the whole history, and that no MNode is left with a lock.
  void Check(std::span<const std::string> directories, std::span<const std::string> files);

 private:
  FaultHook HookFor(size_t node);
  bool HasLocks();
  void ReadSnapshot(Call& call, const std::string& below);

  World& world_;
  size_t steps_to_crash_ = 0;
  uint64_t ticks_ = 0;
  std::vector<Call> history_;

  DiskImage no_disk_;
  Process client_{world_, "client", no_disk_};
  const std::unique_ptr<rpc::Connector> connector_ = client_.network.NewConnector();
  libfs::Transport transport_;
  std::deque<Node> nodes_;
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_VOLUME_H_
