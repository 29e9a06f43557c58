#include "server/exec/replier.h"

#include "server/ops/op_table.h"

namespace kestrelfs::server {

v1::Result PileUpRefusal() {
  return rpc::Failure(Error(EBUSY, "replies are piling up"), v1::Result::RETRY);
}

void Replier::Answer(const Task& task, const v1::Result& result) {
  const std::shared_ptr<rpc::ReplyStream>& stream = task.incoming->stream;
  task.incoming->Answer(*task.op, result);
  if (streams_.empty() || streams_.back() != stream) streams_.push_back(stream);
}

void Replier::PassOn(const Task& task, const v1::Result& result) {
  if (task.incoming->stream->Congested(*task.op) && !SpecOf(*task.op).writes)
    return Answer(task, PileUpRefusal());
  Answer(task, result);
}

void Replier::Refuse(const std::vector<Task>& tasks, const absl::Status& cause) {
  const v1::Result refusal = rpc::Failure(cause, v1::Result::RETRY);
  for (const Task& task : tasks) Answer(task, refusal);
}

void Replier::Flush() {
  for (const auto& stream : streams_) stream->Flush();
  streams_.clear();
}

}  // namespace kestrelfs::server
