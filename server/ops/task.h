#ifndef KESTRELFS_SERVER_OPS_TASK_H_
#define KESTRELFS_SERVER_OPS_TASK_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/base/path.h"
#include "common/rpc/server/server.h"

namespace kestrelfs::server {

// What a lookup found at a key that is not a directory. Nothing invalidates such a finding, so it
// serves only the one operation that was waiting for it.
struct Finding {
  std::string key;    // Encoded.
  uint32_t mode = 0;  // 0 if the key is vacant.
  std::string link_target;
};

// An operation in progress. It never blocks a thread: it is put aside with the reason, and later
// runs again from the start.
struct Task {
  enum class Need {
    kNothing,
    kDirectory,  // The one at `wanted_key`.
    kForward,    // To `owner`.
    kWait,       // For a lock's release or a new map.
    kCommit,     // For the one in progress.
  };

  std::shared_ptr<const rpc::Incoming> incoming;
  const v1::Op* op = nullptr;
  std::vector<Finding> findings;
  // See OpContext::AwaitLocksUnder.
  std::optional<uint64_t> last_awaited_transaction;

  bool after_commit = false;  // It has waited for one, and so runs on the writer's thread.
  int runs = 0;               // On a follower, those that the primary has not confirmed.
  Need need = Need::kNothing;
  std::string wanted_key;
  uint32_t owner = 0;

  Instant deadline() const { return rpc::DeadlineOf(*op, incoming->received); }
};

// The answer to an operation whose stream is congested.
v1::Result PileUpRefusal();

// Answers tasks, and sends the answers of each stream together when it goes out of scope.
class Replier {
 public:
  Replier() = default;
  Replier(const Replier&) = delete;
  Replier& operator=(const Replier&) = delete;
  ~Replier() { Flush(); }

  void Answer(const Task& task, const v1::Result& result);

  // Answers with a result that was made earlier or elsewhere. If replies have piled up since, that
  // of a read is dropped, and its caller is told to send it again.
  void PassOn(const Task& task, const v1::Result& result);

  // Tells the callers that their operations did not run, and that they may send them again.
  void Refuse(const std::vector<Task>& tasks, const absl::Status& cause);

  void Flush();

 private:
  std::vector<std::shared_ptr<rpc::ReplyStream>> streams_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_OPS_TASK_H_
