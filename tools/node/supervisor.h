#ifndef KESTRELFS_TOOLS_NODE_SUPERVISOR_H_
#define KESTRELFS_TOOLS_NODE_SUPERVISOR_H_

#include <functional>
#include <map>
#include <memory>
#include <string>

#include "common/base/log.h"
#include "tools/node/child.h"

namespace kestrelfs::node {

// Keeps named children running. One that ends is started again, after a pause that grows while it
// keeps ending. It is for the main thread.
class Supervisor {
 public:
  using Recipe = std::function<absl::StatusOr<Child::Command>()>;

  // Call it again and again. It fails if the child has never been ready and has ended.
  absl::Status Keep(const std::string& name, const Recipe& recipe);

  bool Has(const std::string& name) const { return slots_.contains(name); }
  bool IsReady(const std::string& name) const;

  // These wait for the ends, and kill what takes longer than `patience`.
  void Stop(const std::string& name, Duration patience);
  void StopAllBut(const std::string& spared, Duration patience);

 private:
  struct Slot {
    std::unique_ptr<Child> child;
    bool was_ready = false;
    Instant started;
    Instant next_start;
    Duration pause{0};
    FailureLog failures;
  };

  std::map<std::string, Slot> slots_;
};

}  // namespace kestrelfs::node

#endif  // KESTRELFS_TOOLS_NODE_SUPERVISOR_H_
