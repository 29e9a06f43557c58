#include "rpc/server_stream.h"

#include <utility>

#include "common/limits.h"
#include "common/strings.h"

namespace kestrelfs::rpc {

ServerStream::ServerStream(std::unique_ptr<Call> call, const Server::Options& options,
                           Service& service, std::function<void(ServerStream*)> on_gone)
    : options_(options), service_(service), on_gone_(std::move(on_gone)), call_(std::move(call)) {}

void ServerStream::Start(const grpc::Status& refusal) {
  std::unique_lock lock(mutex_);
  final_status_ = refusal;
  input_ended_ = !refusal.ok();
  Advance(lock);
}

void ServerStream::Cancel() {
  std::unique_lock lock(mutex_);
  if (call_ != nullptr) call_->context.TryCancel();
  closed_ = true;
  Advance(lock);
}

void ServerStream::Add(uint64_t tag, const v1::Result& result) {
  std::string tail;
  AppendVarintField(v1::Result::kTagFieldNumber, tag, tail);
  const std::lock_guard lock(mutex_);
  --unanswered_;
  if (closed_) return;
  if (replies_.empty() || replies_.back().size() >= kReplyTargetBytes) replies_.emplace_back();
  const size_t before = replies_.back().size();
  AppendAsFirstField(result, tail, replies_.back());
  reply_bytes_ += replies_.back().size() - before;
}

void ServerStream::Flush() {
  std::unique_lock lock(mutex_);
  Advance(lock);
}

bool ServerStream::Congested() const { return reply_bytes_ > 2 * kMaxStreamReplyBytes; }

std::shared_ptr<const Incoming> ServerStream::TakeIncoming() {
  grpc::Slice bytes;
  std::shared_ptr<const v1::Request> request;
  if (input_.TrySingleSlice(&bytes).ok() || input_.DumpToSingleSlice(&bytes).ok()) {
    request =
        ParseShared<v1::Request>({reinterpret_cast<const char*>(bytes.begin()), bytes.size()});
  }
  input_.Clear();
  request_bytes_ += bytes.size();
  std::vector<const v1::Op*> ops;
  if (request != nullptr) ops.assign(request->ops().pointer_begin(), request->ops().pointer_end());
  return {new Incoming{std::move(request), std::move(ops), shared_from_this(), Now()},
          [this, size = bytes.size()](const Incoming* incoming) {
            if (request_bytes_.fetch_sub(size) >= kMaxStreamRequestBytes) Flush();
            delete incoming;
          }};
}

grpc::Status ServerStream::Check(const v1::Request* request) const {
  if (request == nullptr) return {grpc::INVALID_ARGUMENT, "the request is malformed"};
  if (request->protocol() > kProtocol) {
    return {grpc::UNIMPLEMENTED, Cat("the client speaks protocol ", request->protocol(),
                                     " and this server only ", kProtocol, "; upgrade the server")};
  }
  if ((request->has_volume() && options_.volume != 0 && request->volume() != options_.volume) ||
      (request->has_group() && request->group() != options_.group)) {
    return {grpc::FAILED_PRECONDITION, "another server now has this address"};
  }
  if (static_cast<size_t>(request->ops_size()) > kMaxOpsPerMessage) {
    return {grpc::RESOURCE_EXHAUSTED, Cat("a request may hold ", kMaxOpsPerMessage, " operations")};
  }
  return grpc::Status::OK;
}

void ServerStream::OnRead(bool ok) {
  const std::shared_ptr<ServerStream> self = shared_from_this();
  const std::shared_ptr<const Incoming> incoming = ok ? TakeIncoming() : nullptr;
  const grpc::Status status = ok ? Check(incoming->request.get()) : grpc::Status::OK;
  std::unique_lock lock(mutex_);
  reading_ = false;
  const bool accepted = ok && status.ok() && !closed_;
  if (accepted) {
    unanswered_ += incoming->request->ops_size();
  } else {
    input_ended_ = true;
    final_status_ = status;
  }
  Advance(lock);
  if (accepted) service_.Handle(incoming);
}

void ServerStream::OnWritten(bool ok) {
  const std::shared_ptr<ServerStream> self = shared_from_this();
  std::unique_lock lock(mutex_);
  writing_ = false;
  if (!ok) {
    call_->context.TryCancel();
    closed_ = true;
  }
  Advance(lock);
}

void ServerStream::OnFinished() {
  const std::shared_ptr<ServerStream> self = shared_from_this();
  std::unique_lock lock(mutex_);
  writing_ = false;
  closed_ = true;
  Advance(lock);
}

void ServerStream::Advance(std::unique_lock<std::mutex>& lock) {
  if (closed_) {
    const bool gone = call_ != nullptr && !reading_ && !writing_;
    if (gone) call_.reset();
    replies_.clear();
    lock.unlock();
    if (gone) on_gone_(this);
    return;
  }
  if (!writing_ && !replies_.empty()) WriteNext();
  if (!writing_ && input_ended_ && unanswered_ == 0) {
    writing_ = true;
    call_->io.Finish(final_status_, &on_finished_);
  }
  if (!reading_ && !input_ended_ && unanswered_ < kMaxStreamOps &&
      request_bytes_ < kMaxStreamRequestBytes && reply_bytes_ < kMaxStreamReplyBytes) {
    reading_ = true;
    call_->io.Read(&input_, &on_read_);
  }
  lock.unlock();
}

void ServerStream::WriteNext() {
  auto* reply = new std::string(std::move(replies_.front()));
  replies_.pop_front();
  reply_bytes_ -= reply->size();
  AppendVarintField(v1::Reply::kMapVersionFieldNumber, service_.MapVersion(), *reply);
  const grpc::Slice slice(
      reply->data(), reply->size(), [](void* owner) { delete static_cast<std::string*>(owner); },
      reply);
  writing_ = true;
  call_->io.Write(grpc::ByteBuffer(&slice, 1), &on_written_);
}

}  // namespace kestrelfs::rpc
