#ifndef KESTRELFS_TOOLS_NODE_CHILD_H_
#define KESTRELFS_TOOLS_NODE_CHILD_H_

#include <sys/types.h>

#include <atomic>
#include <memory>
#include <optional>
#include <string>
#include <thread>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/local_file.h"
#include "common/base/time.h"

namespace kestrelfs::node {

// A process in this one's group, whose output goes to this one's log under its name. It ends with
// the thread that has started it, which alone may call it.
class Child {
 public:
  struct Command {
    std::string name;
    std::string program;
    std::vector<std::string> arguments;    // From the first on, which names the program.
    std::vector<std::string> environment;  // Each as NAME=VALUE.
  };

  static absl::StatusOr<std::unique_ptr<Child>> Start(const Command& command);
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;

  // Kills it if it still runs.
  ~Child();

  // Whether it has printed its ready line.
  bool ready() const { return ready_; }

  // Nothing while it runs, and then how it has ended, with its last line.
  std::optional<std::string> Poll();

  void Terminate();

  // Kills it at the deadline.
  void AwaitEnd(Instant deadline);

 private:
  Child(std::string name, pid_t pid, LocalFile output);
  void Forward();

  const std::string name_;
  const pid_t pid_;
  const LocalFile output_;
  std::optional<std::string> end_;
  std::atomic<bool> ready_ = false;
  std::string last_line_;  // Of the next, until that has been joined.
  std::thread forwarder_;
};

// This process's, without the variables whose names start with one of these.
std::vector<std::string> EnvironmentWithout(const std::vector<std::string>& prefixes);

}  // namespace kestrelfs::node

#endif  // KESTRELFS_TOOLS_NODE_CHILD_H_
