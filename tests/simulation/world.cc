#include "tests/simulation/world.h"

#include "common/base/strings.h"
#include "common/rpc/test_resources.h"

namespace kestrelfs::simulation {

void World::Fail(std::string what) {
  simulator.Note(Cat("VIOLATION: ", what));
  if (violation.empty()) violation = std::move(what);
}

rpc::ServerResources& World::Resources() {
  static rpc::TestResources resources;
  return resources;
}

Node::Node(World& world, std::string name, Start start)
    : world_(world),
      name_(std::move(name)),
      start_(std::move(start)),
      thread_(world.simulator.Start([this] { Run(); })) {}

Node::~Node() {
  stopping_ = true;
  world_.simulator.Wake(this);
  thread_.reset();
}

void Node::Run() {
  while (!stopping_) {
    Process& process = process_.emplace(world_, name_, image_);
    std::shared_ptr<void> server = start_(process);
    while (process.host.alive() && !stopping_) world_.simulator.Park(this);
    process.host.Crash();
    server.reset();
    process_.reset();
    if (!stopping_) world_.simulator.Park(this, world_.simulator.now() + downtime_);
  }
}

void Node::Crash(Duration downtime) {
  if (!process_ || !process_->host.alive()) return;
  world_.simulator.Note(Cat(name_, " crashes"));
  process_->host.Crash();
  downtime_ = downtime;
  world_.simulator.Wake(this);
}

void Node::Pause(Duration length) {
  if (!process_) return;
  world_.simulator.Note(
      Cat(name_, " is paused for ", length / std::chrono::milliseconds(1), " ms"));
  process_->host.Pause(length);
}

}  // namespace kestrelfs::simulation
