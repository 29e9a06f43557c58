#ifndef KESTRELFS_TESTS_SIMULATION_WORLD_H_
#define KESTRELFS_TESTS_SIMULATION_WORLD_H_

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "common/replication/machine.h"
#include "common/rpc/server_resources.h"
#include "tests/simulation/disk.h"
#include "tests/simulation/etcd.h"
#include "tests/simulation/network.h"

namespace kestrelfs::simulation {

// One schedule: what its machines share, and how it has turned out.
struct World {
  explicit World(uint64_t seed) : simulator(seed) {}

  // Only the first violation is kept.
  void Fail(std::string what);

  // Those of all simulated servers, since making them takes longer than a schedule.
  static rpc::ServerResources& Resources();

  Simulator simulator;
  Links links{simulator};
  Listeners listeners;
  EtcdRecords etcd;
  std::string violation;
};

// One run of a process, with all that it runs on.
struct Process {
  Process(World& world, std::string name, DiskImage& image)
      : host(world.simulator, std::move(name)),
        network(host, world.links, world.listeners),
        disk(host, image) {}

  replication::Machine machine() { return {&host, &network, &disk}; }

  Host host;
  SimulatedNetwork network;
  SimulatedDisk disk;
};

// A machine that runs one server, and starts it again on the same disk after each crash, until it
// is destroyed.
class Node {
 public:
  // Dropping its result stops the server.
  using Start = std::function<std::shared_ptr<void>(Process&)>;

  Node(World& world, std::string name, Start start);
  ~Node();

  const std::string& name() const { return name_; }
  DiskImage& image() { return image_; }

  // These do nothing while it is down. Any thread may call them, the server's own too.
  void Crash(Duration downtime);
  void Pause(Duration length);
  void SetClockRate(double rate) {
    if (process_) process_->host.SetClockRate(rate);
  }

 private:
  void Run();

  World& world_;
  const std::string name_;
  const Start start_;
  DiskImage image_;
  std::optional<Process> process_;
  Duration downtime_{};
  bool stopping_ = false;
  std::unique_ptr<Thread> thread_;
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_WORLD_H_
