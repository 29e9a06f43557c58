#include "libfs/file/session.h"

#include <algorithm>
#include <exception>
#include <utility>

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/round.h"
#include "common/threads/tuning.h"

namespace kestrelfs::libfs {

namespace {

// A report that fails is repeated soon, since a restarted MNode waits only for its reclaim delay.
constexpr Duration kHoldRetry = Duration(kHoldInterval) / 4;

}  // namespace

// Refreshes the map when a hold fails: the MNode may have moved, and an idle client would not
// otherwise find out. The streams that carry the holds own it, and call it on the loop's thread.
class Session::HoldSink : public rpc::ResultSink {
 public:
  HoldSink(Session& session, size_t groups) : session_(session), missing_(groups) {}

  void Deliver(size_t, rpc::ResultPtr result) override {
    interval_ = std::min<Duration>(interval_, std::chrono::milliseconds(result->hold_ms()));
    // With a part left to chance, so that clients that start together do not stay in step.
    if (--missing_ == 0 && session_.sent_ == sent_)
      session_.repeat_at_ = sent_ + interval_ - interval_ / 4096 * (RandomId() % 512);
    if (!rpc::IsTransient(*result)) return;
    session_.transport_.maps().RefreshSoon();
    if (std::exchange(session_.retrying_, true)) return;
    session_.loop_.After(kHoldRetry, [&session = session_] {
      session.retrying_ = false;
      session.SendHolds();
    });
  }

 private:
  Session& session_;
  const Instant sent_ = session_.sent_;
  size_t missing_;
  Duration interval_ = kLongestHoldInterval;
};

Session::Session(Transport::Options options, size_t memory_budget)
    : transport_(loop_, std::move(options)),
      budget_(memory_budget / 3),
      pool_(std::make_shared<BufferPool>(memory_budget - memory_budget / 3)) {
  KeepFreedMemory();
  loop_.Every(kHoldInterval, [this] { SendHolds(); });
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
  for (uint32_t group = 0; group < view->groups(); ++group) {
    if (view->mnode(group).map_version() > view->map().version()) transport_.maps().RefreshSoon();
  }
  std::string report = op.SerializeAsString();
  if (report == reported_ && view->map().version() == reported_under_ &&
      Now() + kHoldRetry < repeat_at_)
    return;
  reported_ = std::move(report);
  reported_under_ = view->map().version();
  sent_ = repeat_at_ = Now();
  const rpc::IndexedOp only{0, &op};
  const auto sink = std::make_shared<HoldSink>(*this, view->groups());
  for (uint32_t group = 0; group < view->groups(); ++group)
    view->mnode(group).Send({&only, 1}, sink, Now() + 2 * kHoldInterval);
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
