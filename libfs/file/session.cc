#include "libfs/file/session.h"

#include <exception>

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/round.h"
#include "common/threads/tuning.h"

namespace kestrelfs::libfs {

// Refreshes the map when a hold fails: the MNode may have moved, and an idle client would not
// otherwise find out. The streams that carry the holds own it, and call it on the loop's thread.
class Session::HoldSink : public rpc::ResultSink {
 public:
  explicit HoldSink(Session& session) : session_(session) {}

  void Deliver(size_t, rpc::ResultPtr result) override {
    if (!rpc::IsTransient(*result)) return;
    session_.transport_.maps().RefreshSoon();
    session_.next_hold_ = Instant();
  }

 private:
  Session& session_;
};

Session::Session(Transport::Options options, size_t memory_budget)
    : transport_(loop_, std::move(options)),
      budget_(memory_budget / 3),
      pool_(std::make_shared<BufferPool>(memory_budget - memory_budget / 3)) {
  KeepFreedMemory();
  // One that fails is repeated soon, since a restarted MNode waits only for its reclaim delay.
  loop_.Every(Duration(kHoldInterval) / 4, [this] { SendHolds(); });
}

Session::~Session() {
  flusher_.reset();
  if (holding_) {
    // Spares the MNodes the wait for the lease to run out.
    const rpc::ViewPtr view = transport_.known_view();
    v1::Op release;
    release.mutable_hold()->set_client(transport_.client_id());
    rpc::Round round;
    for (uint32_t group = 0; group < view->groups(); ++group)
      round.Add(view->mnode(group), release);
    round.Run(Now() + std::chrono::milliseconds(200));
  }
  loop_.Stop();
}

void Session::SendHolds() {
  if (Now() < next_hold_.load()) return;
  next_hold_ = Now() + Duration(kHoldInterval) * 7 / 8;
  const auto writing =
      std::chrono::ceil<std::chrono::milliseconds>(transport_.writes().OldestAge());
  if (files_.size() == 0 && writing.count() == 0 && !holding_) return;
  const rpc::ViewPtr view = transport_.known_view();
  if (view == nullptr) return;
  v1::Op op;
  *op.mutable_hold() = files_.Holds();
  op.mutable_hold()->set_client(transport_.client_id());
  op.mutable_hold()->set_writing_ms(writing.count());
  holding_ = op.hold().inode_ids_size() > 0 || writing.count() > 0;
  const rpc::IndexedOp only{0, &op};
  const auto sink = std::make_shared<HoldSink>(*this);
  for (uint32_t group = 0; group < view->groups(); ++group) {
    view->mnode(group).Send({&only, 1}, sink, Now() + 2 * kHoldInterval);
    if (view->mnode(group).map_version() > view->map().version()) transport_.maps().RefreshSoon();
  }
}

SessionSource::SessionSource(Transport::Options options, size_t memory_budget)
    : options_(std::move(options)), memory_budget_(memory_budget) {
  const v1::Claims& claims = options_.credentials->claims;
  if (!claims.admin())
    fixed_user_ = {claims.uid(), claims.gid(), {claims.groups().begin(), claims.groups().end()}};
}

SessionSource::~SessionSource() {
  const Session* session = session_;
  if (session != nullptr && !session->inherited()) delete session;
}

absl::StatusOr<Session*> SessionSource::Get() {
  auto usable = [](const Session* session) { return session != nullptr && !session->inherited(); };
  if (Session* session = session_; usable(session)) return session;
  const MutexLock lock(mutex_);
  try {
    if (!usable(session_)) session_ = new Session(options_, memory_budget_);
  } catch (const std::exception& error) {
    return Error(EMFILE, Cat("cannot start the client: ", error.what()));
  }
  return session_.load();
}

}  // namespace kestrelfs::libfs
