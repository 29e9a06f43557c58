#include "frontends/archive/writable/peers/peers.h"

#include <thread>

#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "common/base/interrupt.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "frontends/archive/writable/peers/listener.h"

namespace kestrelfs::archive::live {

namespace {

Duration LeaseOf(const LogHead& head) {
  return std::chrono::milliseconds(head.record.contact().lease_ms());
}

absl::Status OutcomeOf(const Reply& reply) {
  return reply.error() == 0 ? absl::OkStatus() : Error(reply.error(), reply.message());
}

absl::Status WriterEnded() { return Error(kFenced, "the directory's leader has ended"); }

}  // namespace

Peers::Peers(States& states, std::string secret, const WriterOptions& options)
    : states_(states), secret_(std::move(secret)), machine_(ThisMachine()), options_(options) {}

std::optional<uint64_t> Peers::FinalSequence(uint32_t writer) {
  const MutexLock lock(mutex_);
  const auto found = ended_.find(writer);
  return found == ended_.end() ? std::nullopt : std::optional(found->second);
}

absl::Status Peers::Settle(const LogHead& head) {
  LogHead last = head;
  if (head.record.kind() == LogRecord::FENCED) {
    const MutexLock recovering(recovery_mutex_);
    KFS_ASSIGN_OR_RETURN(last, RecoverLog(states_, head.writer));
  }
  if (!last.closed()) return absl::OkStatus();
  const MutexLock lock(mutex_);
  if (ended_.size() >= kMaxRememberedPaths) ended_.clear();
  ended_[last.writer] = last.record.sequence();
  peers_.erase(last.writer);
  return WriterEnded();
}

absl::StatusOr<std::shared_ptr<Peers::Peer>> Peers::Find(uint32_t writer) {
  MutexLock lock(mutex_);
  if (ended_.contains(writer)) return WriterEnded();
  if (const auto found = peers_.find(writer); found != peers_.end()) return found->second;
  lock.Unlock();
  const auto peer = std::make_shared<Peer>();
  absl::StatusOr<LogHead> head = ReadLogHead(states_.store(), writer);
  if (ErrorNumber(head.status()) == ENOENT)
    return Error(EBADMSG, FromAbsl(head.status().message()));
  KFS_ASSIGN_OR_RETURN(peer->head, std::move(head));
  KFS_RETURN_IF_ERROR(Settle(peer->head));
  const Contact& contact = peer->head.record.contact();
  if (contact.authority().empty() || contact.lease_ms() == 0)
    return Error(EBADMSG, Cat(Quote(states_.store().UrlOf(LogPrefix(writer))), " is malformed"));
  KFS_ASSIGN_OR_RETURN(peer->tls, security::TlsContext::ForClient(contact.authority()));
  peer->addresses.assign(contact.addresses().begin(), contact.addresses().end());
  if (!machine_.empty() && contact.machine() == machine_) peer->addresses = {contact.loopback()};
  lock.Lock();
  if (peers_.size() >= kMaxWriterConnections) peers_.clear();
  return peers_.try_emplace(writer, peer).first->second;
}

absl::StatusOr<std::unique_ptr<Channel>> Peers::Connect(Peer& peer, uint32_t from) {
  v1::writable::Hello hello;
  hello.set_writer(from);
  hello.set_secret(secret_);
  auto connect = [&](const std::string& text) -> absl::StatusOr<std::unique_ptr<Channel>> {
    KFS_ASSIGN_OR_RETURN(const Address address, Address::Parse(text));
    KFS_ASSIGN_OR_RETURN(std::unique_ptr<Channel> channel,
                         Channel::Dial(address, *peer.tls, LeaseOf(peer.head) / 2));
    Reply reply;
    KFS_RETURN_IF_ERROR(channel->Send(hello));
    KFS_RETURN_IF_ERROR(channel->Receive(reply, kMaxWriterMessageBytes));
    KFS_RETURN_IF_ERROR(OutcomeOf(reply));
    return channel;
  };
  absl::StatusOr<std::unique_ptr<Channel>> channel = Error(EHOSTUNREACH);
  for (size_t tried = 0, first = peer.working; tried < peer.addresses.size() && !channel.ok();
       ++tried) {
    const size_t which = (first + tried) % peer.addresses.size();
    channel = connect(peer.addresses[which]);
    if (channel.ok()) peer.working = which;
  }
  return channel;
}

absl::Status Peers::Exchange(Peer& peer, const Request& request, Reply& reply) {
  std::unique_ptr<Channel> channel;
  MutexLock lock(peer.mutex);
  if (!peer.idle.empty()) {
    channel = std::move(peer.idle.back());
    peer.idle.pop_back();
  }
  lock.Unlock();
  if (channel == nullptr) {
    KFS_ASSIGN_OR_RETURN(channel, Connect(peer, request.from()));
  }
  absl::Status status = channel->Send(request);
  if (status.ok()) status = channel->Receive(reply, kMaxWriterMessageBytes);
  lock.Lock();
  if (!status.ok()) peer.idle.clear();  // The others are no better.
  if (status.ok() && peer.idle.size() < 2 * kMaxWriterTransfers)
    peer.idle.push_back(std::move(channel));
  return status;
}

absl::Status Peers::Investigate(Peer& peer, uint32_t from, const absl::Status& silence) {
  s3::ObjectStore& store = states_.store();
  const uint32_t writer = peer.head.writer;
  absl::Status still_there =
      Error(kNotYet, Cat("the writer at ", Printable(absl::StrJoin(peer.addresses, " or ")),
                         " leads the directory, and does not answer (", silence.message(),
                         "); let writers reach each other, or give it an address to advertise"));
  KFS_ASSIGN_OR_RETURN(const LogHead seen, ReadLogHead(store, writer));
  KFS_RETURN_IF_ERROR(Settle(seen));
  Request ping;
  ping.set_from(from);
  ping.set_to(writer);
  ping.mutable_commit();
  Backoff backoff;
  for (const Instant end = Now() + LeaseOf(seen); Now() < end;
       std::this_thread::sleep_for(backoff.Next())) {
    if (Reply reply; Exchange(peer, ping, reply).ok() && reply.error() == 0) return still_there;
    if (InterruptScope::Poll()) return Error(EINTR);
    KFS_ASSIGN_OR_RETURN(const LogHead head, ReadLogHead(store, writer));
    KFS_RETURN_IF_ERROR(Settle(head));
    if (head.number != seen.number) return still_there;
  }
  const absl::Status fenced = EndLog(store, seen, LogRecord::FENCED);
  if (ErrorNumber(fenced) != EEXIST) KFS_RETURN_IF_ERROR(fenced);
  if (fenced.ok())
    options_.log(absl::StrFormat(
        "taking over from the writer %08x, which has been silent for its lease", writer));
  KFS_ASSIGN_OR_RETURN(const LogHead head, ReadLogHead(store, writer));
  KFS_RETURN_IF_ERROR(Settle(head));
  return still_there;
}

absl::Status Peers::Tell(const Request& request, Reply& reply) {
  KFS_ASSIGN_OR_RETURN(const std::shared_ptr<Peer> peer, Find(request.to()));
  return Exchange(*peer, request, reply);
}

absl::Status Peers::Call(const Request& request, Reply& reply) {
  KFS_ASSIGN_OR_RETURN(const std::shared_ptr<Peer> peer, Find(request.to()));
  absl::Status answered = Exchange(*peer, request, reply);
  // A writer that cannot commit is as good as silent.
  if (answered.ok() && reply.error() != kFenced && reply.error() != ETIMEDOUT)
    return OutcomeOf(reply);
  return Investigate(*peer, request.from(), answered.ok() ? OutcomeOf(reply) : answered);
}

}  // namespace kestrelfs::archive::live
