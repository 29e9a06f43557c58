#ifndef KESTRELFS_SERVER_EXEC_REPLIER_H_
#define KESTRELFS_SERVER_EXEC_REPLIER_H_

#include <memory>
#include <vector>

#include "absl/status/status.h"
#include "server/ops/task.h"

namespace kestrelfs::server {

// The answer to an operation whose stream is congested.
v1::Result PileUpRefusal();

// Answers tasks, and sends the answers of each stream together when it goes out of scope. One
// thread uses it at a time.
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

#endif  // KESTRELFS_SERVER_EXEC_REPLIER_H_
