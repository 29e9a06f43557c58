#include "common/rpc/server/server_stream.h"

#include <algorithm>
#include <utility>

#include "absl/strings/escaping.h"
#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rpc/server/request_size.h"
#include "common/rules/screen.h"

namespace kestrelfs::rpc {
namespace {

// What a client sends unasked, or to watch the cluster. It is neither counted nor held back.
bool IsUpkeep(const v1::Op* op) {
  return op->has_hold() || op->has_get_map() || op->has_recall() || op->has_stats() ||
         op->has_about() || op->has_load() || op->list().survey();
}

// gRPC names a peer as "ipv4:HOST:PORT".
std::string_view HostOfPeer(std::string_view peer) {
  peer.remove_prefix(peer.find(':') + 1);
  return peer.substr(0, peer.rfind(':'));
}

}  // namespace

ServerStream::ServerStream(std::unique_ptr<Call> call, const Server::Options& options,
                           Service& service, DelayQueue& delayed,
                           std::function<void(ServerStream*)> on_gone)
    : options_(options),
      resources_(*options.resources),
      metrics_(MetricsOf(options)),
      service_(service),
      delayed_(delayed),
      on_gone_(std::move(on_gone)),
      call_(std::move(call)) {}

void ServerStream::Start(const grpc::Status& refusal, Seats& seats) {
  mutex_.lock();
  if (closed_) return mutex_.unlock();
  final_status_ = refusal.ok() ? Authenticate() : refusal;
  if (final_status_.ok()) final_status_ = TakeSeat(seats);
  if (final_status_.ok() && !claims_.server()) OpenAccount();
  input_ended_ = !final_status_.ok();
  started_ = true;
  AdvanceAndUnlock();
}

void ServerStream::Cancel() {
  mutex_.lock();
  if (call_ != nullptr) call_->context.TryCancel();
  closed_ = true;
  AdvanceAndUnlock();
}

void ServerStream::CancelIfStalled() {
  mutex_.lock();
  if (!started_) return mutex_.unlock();
  const Duration patience = IsGreedy() ? std::chrono::seconds(2) : kStallPatience;
  // It may have stopped reading for want of memory that others have freed since.
  if (!writing_ || closed_ || Now() - write_started_ < patience) return AdvanceAndUnlock();
  mutex_.unlock();
  ++metrics_.overloads;
  Cancel();
}

void ServerStream::Add(uint64_t tag, const v1::Result& result) {
  std::string tail;
  AppendVarintField(v1::Result::kTagFieldNumber, tag, tail);
  const MutexLock lock(mutex_);
  --unanswered_;
  if (closed_) return;
  if (replies_.empty() || replies_.back().size() >= kReplyTargetBytes) replies_.emplace_back();
  const size_t before = replies_.back().size();
  AppendAsFirstField(result, tail, replies_.back());
  CountReplyBytes(static_cast<ptrdiff_t>(replies_.back().size() - before));
}

void ServerStream::Flush() {
  mutex_.lock();
  AdvanceAndUnlock();
}

bool ServerStream::IsGreedy() const {
  return resources_.short_of_memory() && !claims_.server() &&
         request_bytes_ + reply_bytes_ > kFairStreamBytes;
}

bool ServerStream::Congested(const v1::Op& op) const {
  if (reply_bytes_ <= kFairStreamBytes) return false;
  // A server's own work is spared, but not what it forwards for clients.
  return reply_bytes_ > 2 * kMaxStreamReplyBytes ||
         (resources_.short_of_memory() && (!claims_.server() || op.has_forwarding()));
}

void ServerStream::CountReplyBytes(ptrdiff_t change) {
  reply_bytes_ += change;
  resources_.memory += change;
}

grpc::Status ServerStream::Authenticate() {
  constexpr std::string_view kScheme = "Bearer ";
  const auto& metadata = call_->context.client_metadata();
  const auto found = metadata.find("authorization");
  std::string_view token;
  if (found != metadata.end()) token = {found->second.data(), found->second.size()};
  token.remove_prefix(token.starts_with(kScheme) ? kScheme.size() : token.size());
  absl::StatusOr<v1::Claims> claims = resources_.authority.Admit(token);
  if (claims.ok()) {
    claims_ = *std::move(claims);
    return grpc::Status::OK;
  }
  const std::string cause(claims.status().message());
  if (ErrorNumber(claims.status()) == security::kCannotJudge) return {grpc::UNAVAILABLE, cause};
  if (!token.empty()) ++metrics_.refused_tokens;
  call_->context.AddTrailingMetadata(std::string(kVolumeTrailer),
                                     Cat(resources_.authority.key().volume()));
  return {grpc::UNAUTHENTICATED, cause};
}

grpc::Status ServerStream::TakeSeat(Seats& seats) {
  const bool asks =
      call_->context.client_metadata().contains({kReserveHeader.data(), kReserveHeader.size()});
  const absl::StatusOr<std::atomic<size_t>*> seat =
      seats.Take(claims_.server() || (claims_.admin() && asks));
  seat_ = seat.value_or(nullptr);
  if (seat.ok()) return grpc::Status::OK;
  ++metrics_.overloads;
  call_->context.AddTrailingMetadata(std::string(kFullTrailer), "1");
  return {grpc::RESOURCE_EXHAUSTED, std::string(seat.status().message())};
}

void ServerStream::OpenAccount() {
  const auto& metadata = call_->context.client_metadata();
  const auto found = metadata.find({kLabelHeader.data(), kLabelHeader.size()});
  std::string label;
  if (found != metadata.end() &&
      !absl::WebSafeBase64Unescape({found->second.data(), found->second.size()}, &label))
    label.clear();
  admission_ = resources_.accounts.Admit(claims_, label, HostOfPeer(call_->context.peer()));
}

grpc::Status ServerStream::TakeRequest(std::shared_ptr<v1::Request>& request, size_t& size) {
  grpc::Slice slice;
  const bool whole = input_.TrySingleSlice(&slice).ok() || input_.DumpToSingleSlice(&slice).ok();
  input_.Clear();
  const std::string_view bytes(reinterpret_cast<const char*>(slice.begin()), slice.size());
  if (const absl::Status fits = CheckRequestSize(bytes); !fits.ok())
    return {grpc::RESOURCE_EXHAUSTED, std::string(fits.message())};
  if (whole) request = ParseShared<v1::Request>(bytes);
  if (request == nullptr) return {grpc::INVALID_ARGUMENT, "the request is malformed"};
  if (request->protocol() > kProtocol) {
    return {grpc::UNIMPLEMENTED, Cat("the client speaks protocol ", request->protocol(),
                                     " and this server only ", kProtocol, "; upgrade the server")};
  }
  if ((request->has_volume() && request->volume() != claims_.volume()) ||
      (request->has_group() && request->group() != options_.group)) {
    return {grpc::FAILED_PRECONDITION, "another server now has this address"};
  }
  if (admission_.account != nullptr) admission_.account->NoteBytes(0, bytes.size());
  size = bytes.size() + request->GetArena()->SpaceAllocated();
  return grpc::Status::OK;
}

void ServerStream::Refuse(const v1::Op& op, const absl::Status& cause, v1::Result::Advice advice) {
  if (resources_.timing) metrics_.Note(op.kind_case(), {}, 1, 1);
  Add(op.tag(), Failure(cause, advice));
}

void ServerStream::Dispatch(const std::shared_ptr<v1::Request>& request, size_t size) {
  // What it has just brought counts only if the memory was short before.
  const bool pressed = resources_.short_of_memory();
  const int work = claims_.server() ? 0 : 1;
  resources_.client_work += work;
  resources_.memory += size;
  request_bytes_ += size;
  const auto calls = work == 0 ? 0
                               : std::count_if(request->ops().begin(), request->ops().end(),
                                               [](const v1::Op& op) { return !IsUpkeep(&op); });
  const std::shared_ptr<Incoming> incoming(
      new Incoming{request, {}, shared_from_this(), Now(), resources_.timing ? &metrics_ : nullptr},
      [this, size, work, calls](const Incoming* done) {
        if (calls > 0) admission_.account->NoteCalls(calls, Now() - done->received);
        resources_.client_work -= work;
        resources_.memory -= size;
        if (request_bytes_.fetch_sub(size) > kFairStreamBytes / 2)
          Flush();  // Reading may have stopped.
        delete done;
      });
  if (resources_.timing) metrics_.batch.Observe(request->ops_size());

  absl::Status refusal = resources_.authority.Check(claims_);
  // The map is how a client finds the servers that can judge it.
  const bool only_maps = ErrorNumber(refusal) == security::kCannotJudge;
  if (work > 0 && resources_.draining) refusal.Update(Error(ESHUTDOWN, "the server is stopping"));
  if (refusal.ok() && pressed && IsGreedy()) {
    ++metrics_.overloads;
    refusal = Error(EBUSY, "the server's memory for messages is used up");
  }
  incoming->ops.reserve(request->ops_size());
  for (v1::Op& op : *request->mutable_ops()) {
    if (!refusal.ok() && !(only_maps && op.has_get_map())) {
      Refuse(op, refusal, ErrorNumber(refusal) == EACCES ? v1::Result::FINAL : v1::Result::RETRY);
    } else if (const absl::Status status = rules::NeedsScreening(claims_)
                                               ? rules::Screen(resources_.authority, claims_, op)
                                               : absl::OkStatus();
               !status.ok()) {
      Refuse(op, status, v1::Result::FINAL);
    } else if (op.has_about()) {
      v1::Result result;
      *result.mutable_process() = resources_.Describe(op.about().with_clients());
      Add(op.tag(), result);
    } else {
      incoming->ops.push_back(&op);
    }
  }
  if (std::ssize(incoming->ops) < request->ops_size()) Flush();
  if (incoming->ops.empty()) return;
  admission_.calls == nullptr ? service_.Handle(incoming) : AwaitTurn(incoming);
}

void ServerStream::AwaitTurn(const std::shared_ptr<Incoming>& incoming) {
  // A hold that waited could let its file's data go.
  const auto upkeep = std::make_shared<Incoming>(*incoming);
  std::erase_if(upkeep->ops, std::not_fn(IsUpkeep));
  std::erase_if(incoming->ops, IsUpkeep);
  if (!upkeep->ops.empty()) service_.Handle(upkeep);
  if (incoming->ops.empty()) return;

  const Instant now = Now();
  const Duration longest =
      std::min<Duration>(kMaxTokenDelay, DeadlineOf(*incoming->ops.front(), now) - now);
  const std::optional<Duration> wait = admission_.calls->Book(incoming->ops.size(), now, longest);
  if (wait == Duration::zero()) return service_.Handle(incoming);
  if (wait) {
    admission_.account->NoteDelay(*wait);
    return delayed_.Add(now + *wait, [&service = service_, incoming] { service.Handle(incoming); });
  }
  ++metrics_.overloads;
  const absl::Status refusal = Error(EBUSY, Cat("the token's clients want over its ",
                                                claims_.calls_per_second(), " calls a second"));
  for (const v1::Op* op : incoming->ops) Refuse(*op, refusal, v1::Result::RETRY);
  Flush();
}

void ServerStream::OnRead(bool ok) {
  const std::shared_ptr<ServerStream> self = shared_from_this();
  std::shared_ptr<v1::Request> request;
  size_t size = 0;
  const grpc::Status status = ok ? TakeRequest(request, size) : grpc::Status::OK;
  mutex_.lock();
  reading_ = false;
  const bool accepted = ok && status.ok() && !closed_;
  if (accepted) {
    unanswered_ += request->ops_size();
  } else {
    input_ended_ = true;
    final_status_ = status;
  }
  AdvanceAndUnlock();
  if (accepted) Dispatch(request, size);
}

void ServerStream::OnWritten(bool ok) {
  const std::shared_ptr<ServerStream> self = shared_from_this();
  mutex_.lock();
  writing_ = false;
  if (!ok) {
    call_->context.TryCancel();
    closed_ = true;
  }
  AdvanceAndUnlock();
}

void ServerStream::OnFinished() {
  const std::shared_ptr<ServerStream> self = shared_from_this();
  mutex_.lock();
  writing_ = false;
  closed_ = true;
  AdvanceAndUnlock();
}

void ServerStream::AdvanceAndUnlock() {
  if (closed_) {
    const bool gone = call_ != nullptr && !reading_ && !writing_;
    if (gone) call_.reset();
    if (gone && seat_ != nullptr) --*seat_;
    replies_.clear();
    CountReplyBytes(-static_cast<ptrdiff_t>(reply_bytes_));
    mutex_.unlock();
    if (gone) on_gone_(this);
    return;
  }
  if (!writing_ && !replies_.empty()) WriteNext();
  if (!writing_ && input_ended_ && unanswered_ == 0) {
    writing_ = true;
    write_started_ = Now();
    call_->io.Finish(final_status_, &on_finished_);
  }
  if (!reading_ && !input_ended_ && unanswered_ < kMaxStreamOps &&
      request_bytes_ < kMaxStreamRequestBytes && reply_bytes_ < kMaxStreamReplyBytes &&
      !IsGreedy()) {
    reading_ = true;
    call_->io.Read(&input_, &on_read_);
  }
  mutex_.unlock();
}

void ServerStream::WriteNext() {
  auto* reply = new std::string(std::move(replies_.front()));
  replies_.pop_front();
  CountReplyBytes(-std::ssize(*reply));
  if (admission_.account != nullptr) admission_.account->NoteBytes(reply->size(), 0);
  write_started_ = Now();
  AppendVarintField(v1::Reply::kMapVersionFieldNumber, service_.MapVersion(), *reply);
  if (service_.Busy()) AppendVarintField(v1::Reply::kBusyFieldNumber, 1, *reply);
  const grpc::Slice slice(
      reply->data(), reply->size(), [](void* owner) { delete static_cast<std::string*>(owner); },
      reply);
  writing_ = true;
  call_->io.Write(grpc::ByteBuffer(&slice, 1), &on_written_);
}

}  // namespace kestrelfs::rpc
