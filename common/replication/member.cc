#include "common/replication/member.h"

#include <optional>

#include "common/base/mutex.h"
#include "common/base/strings.h"
#include "common/kv/record.h"
#include "common/replication/election.h"
#include "common/replication/primary.h"
#include "common/replication/role_dispatcher.h"

namespace kestrelfs::replication {

namespace {

constexpr std::chrono::milliseconds kMemberTick{50};

// A primary, and the role that a thread of its own starts once that is established. It belongs to
// the member's thread.
class Term {
 public:
  Term(const MemberContext& context, const Member::Options& options, RoleDispatcher& dispatcher,
       VersionedMembership known, uint64_t index, Instant not_before)
      : context_(context),
        dispatcher_(dispatcher),
        primary_(context, std::move(known), index, not_before) {
    context.database.SetReplicator(&primary_);
    dispatcher.SetPrimary(&primary_, nullptr);
    starter_ = context.scheduler.Start([this, &options] { StartRole(options); });
  }

  ~Term() {
    primary_.Depose(Error(ESHUTDOWN, "the server is stopping"));
    starter_.reset();
    dispatcher_.SetPrimary(nullptr, nullptr);
    role_.reset();
    context_.database.SetReplicator(nullptr);
  }

  Primary& primary() { return primary_; }

 private:
  void StartRole(const Member::Options& options) {
    if (!primary_.Establish()) return;
    for (Backoff backoff; primary_.deposed().ok();
         context_.scheduler.SleepUntil(context_.scheduler.Now() + backoff.Next())) {
      if (!primary_.CheckServing().ok()) continue;
      absl::StatusOr<std::unique_ptr<Role>> role = options.start_role(context_.database);
      if (kv::IsUnavailable(role.status())) continue;
      if (!role.ok()) return primary_.Depose(role.status());
      role_ = *std::move(role);
      dispatcher_.SetPrimary(&primary_, role_.get());
      return Log(
          Cat("now the primary of ", NameOf(context_.group), ", in epoch ", primary_.epoch()));
    }
  }

  const MemberContext& context_;
  RoleDispatcher& dispatcher_;
  Primary primary_;
  std::unique_ptr<Role> role_;
  std::unique_ptr<Thread> starter_;
};

// All its members but health_ belong to the thread that calls Step: Serve's at first, and then
// thread_.
class RunningMember final : public Member {
 public:
  explicit RunningMember(Options options) : options_(std::move(options)) {}

  ~RunningMember() override {
    thread_.reset();
    term_.reset();
    server_.reset();
    connector_->Stop();
  }

  absl::Status Serve() {
    const std::string_view method = options_.group ? rpc::kMNodeMethod : rpc::kCoordinatorMethod;
    KFS_ASSIGN_OR_RETURN(
        server_, options_.machine.network->Listen(
                     {options_.resources, options_.listen, method, options_.group}, dispatcher_));
    Step();
    thread_.emplace(scheduler_, kMemberTick, [this](const StopSignal&) { Step(); });
    return health();
  }

  std::string address() const override {
    return options_.advertised.empty() ? server_->address() : options_.advertised;
  }

  absl::Status health() override {
    const MutexLock lock(health_mutex_);
    return health_;
  }

 private:
  void Step() {
    if (!health().ok() || scheduler_.Now() < next_step_) return;
    const absl::Status status = !follower_ ? Join() : term_ ? Lead() : Watch();
    // One that has joined goes on serving, as it does while etcd is away.
    if (!follower_ && ErrorNumber(status) == kEtcdRefuses) GiveUp(status).IgnoreError();
    if (!health().ok() || ErrorNumber(status) == EAGAIN) return;
    if (!status.ok()) next_step_ = scheduler_.Now() + 4 * kMemberTick;
    failures_.Note(Cat(NameOf(options_.group), " waits"), status);
    dispatcher_.SetExcuse(status.ok() ? "this replica follows" : std::string(status.message()));
    if (!status.ok()) options_.resources->authority.SetExcuse(std::string(status.message()));
  }

  absl::Status GiveUp(const absl::Status& cause) {
    const MutexLock lock(health_mutex_);
    return health_ = cause;
  }

  absl::Status OpenDatabase(const v1::Settings& settings) {
    kv::Database::Options wanted = options_.database;
    wanted.home.volume = settings.volume();
    wanted.home.may_create = wanted.as_member = true;
    KFS_ASSIGN_OR_RETURN(database_, options_.machine.disk->Open(std::move(wanted)));
    KFS_ASSIGN_OR_RETURN(const uint64_t id, EnlistDatabase(*database_, scheduler_));
    context_ = std::make_unique<MemberContext>(MemberContext{
        options_.group, id, settings, options_.history_bytes, *options_.registry, *database_,
        scheduler_, *connector_, options_.resources->authority.credentials(), options_.learner});
    return absl::OkStatus();
  }

  absl::Status Join() {
    if (!context_) {
      const absl::StatusOr<v1::Settings> settings = options_.registry->ReadSettings();
      if (ErrorNumber(settings.status()) == ENOTSUP) return GiveUp(settings.status());
      KFS_RETURN_IF_ERROR(settings.status());
      KFS_RETURN_IF_ERROR(options_.find_key(settings->volume()));
      if (const absl::Status status = OpenDatabase(*settings); !status.ok()) return GiveUp(status);
    }
    const absl::StatusOr<VersionedMembership> known = Register(*context_, address());
    if (ErrorNumber(known.status()) == EINVAL) return GiveUp(known.status());
    KFS_RETURN_IF_ERROR(known.status());
    follower_ = std::make_unique<Follower>(*context_, known->membership.epoch());
    if (options_.start_reader) reader_ = options_.start_reader(*database_, context_->id);
    dispatcher_.SetFollower(*context_, *follower_, reader_.get());
    return absl::OkStatus();
  }

  absl::StatusOr<uint64_t> LastIndex() {
    v1::Position position;
    KFS_RETURN_IF_ERROR(database_->WriteLocally([&](kv::Transaction& txn) {
      if (txn.Get(kv::kMeta, kTornKey))
        return Error(kv::kNotServing, "this replica is not whole, and needs a primary");
      KFS_ASSIGN_OR_RETURN(position, ReadPosition(txn));
      return absl::OkStatus();
    }));
    return position.index();
  }

  absl::Status Watch() {
    // A first heartbeat is overdue.
    if (led_ && follower_->Silence() > context_->heartbeat() * 5 / 4 &&
        follower_->Silence() < context_->takeover() && IsPrimaryGone(*context_, *led_))
      follower_->NotePrimaryGone(led_->epoch());
    if (led_ && led_->epoch() == follower_->epoch() && follower_->Silence() < context_->eviction())
      return absl::OkStatus();
    next_step_ = scheduler_.Now() + context_->heartbeat();
    KFS_ASSIGN_OR_RETURN(VersionedMembership known, context_->registry.Read(context_->group));
    const v1::Membership::Member* const own = FindMember(known.membership, context_->id);
    if (own == nullptr) return Register(*context_, address()).status();
    if (own->address() != address())
      return GiveUp(
          Error(EEXIST, Cat("a copy of this folder runs at ", Printable(own->address()))));
    follower_->Learn(known.membership.epoch());
    led_.reset();
    if (known.membership.epoch() != 0 && known.membership.primary() != context_->id)
      led_ = known.membership;
    if (!ShouldStand(*context_, known.membership, follower_->Silence()))
      return CheckNotStranded(*context_, known.membership, follower_->Silence());
    KFS_RETURN_IF_ERROR(LastIndex().status());
    KFS_RETURN_IF_ERROR(Stand(*context_, known));

    const Instant leases_over = follower_->Lead(known.membership.epoch());
    const absl::StatusOr<uint64_t> index = LastIndex();
    if (!index.ok()) {
      follower_->Follow();
      return index.status();
    }
    const bool alone = known.membership.members_size() == 1;
    term_ = std::make_unique<Term>(*context_, options_, dispatcher_, std::move(known), *index,
                                   alone ? scheduler_.Now() : leases_over);
    next_step_ = {};
    return absl::OkStatus();
  }

  absl::Status Lead() {
    Primary& primary = term_->primary();
    if (follower_->epoch() > primary.epoch())
      primary.Depose(Error(EKEYEXPIRED, "another replica has taken over"));
    const absl::Status cause = primary.deposed();
    if (cause.ok()) return primary.Tend();

    Log(Cat("no longer the primary of ", NameOf(options_.group), ": ", cause.message()));
    term_.reset();
    server_->DropCalls();  // The role has dropped what it was working on.
    follower_->Follow();
    // After a fault of its own, it lets the others stand first.
    if (ErrorNumber(cause) != EKEYEXPIRED) next_step_ = scheduler_.Now() + 2 * context_->takeover();
    return absl::OkStatus();
  }

  const Options options_;
  Scheduler& scheduler_ = *options_.machine.scheduler;
  Mutex health_mutex_;
  absl::Status health_ ABSL_GUARDED_BY(health_mutex_);
  FailureLog failures_;
  Instant next_step_;
  std::optional<v1::Membership> led_;  // What etcd has last said, if another is the primary.

  const std::unique_ptr<rpc::Connector> connector_ = options_.machine.network->NewConnector();
  std::unique_ptr<kv::Database> database_;
  std::unique_ptr<MemberContext> context_;
  RoleDispatcher dispatcher_{options_};
  std::unique_ptr<Follower> follower_;
  std::unique_ptr<Role> reader_;
  std::unique_ptr<Term> term_;
  std::unique_ptr<rpc::Server> server_;
  std::optional<Periodic> thread_;
  const Metrics::Source metrics_{options_.resources->metrics,
                                 [this](MetricsReport& report) { dispatcher_.Report(report); }};
};

}  // namespace

v1::Result FailureOf(const absl::Status& status, v1::Result::Advice otherwise) {
  const int error = ErrorNumber(status);
  return rpc::Failure(status, error == kv::kCommitInDoubt ? v1::Result::UNSURE
                              : error == kv::kNotServing  ? v1::Result::RETRY
                                                          : otherwise);
}

absl::StatusOr<uint64_t> EnlistDatabase(kv::Database& database, Scheduler& scheduler) {
  v1::Counter id;
  KFS_RETURN_IF_ERROR(database.WriteLocally([&](kv::Transaction& txn) {
    KFS_ASSIGN_OR_RETURN(const bool found, kv::GetRecord(txn, kv::kMeta, kv::kMemberKey, id));
    if (found) return absl::OkStatus();
    id.set_value(scheduler.RandomId());
    kv::PutRecord(txn, kv::kMeta, kv::kMemberKey, id);
    return absl::OkStatus();
  }));
  return id.value();
}

absl::StatusOr<std::unique_ptr<Member>> Member::Start(Options options) {
  auto member = std::make_unique<RunningMember>(std::move(options));
  KFS_RETURN_IF_ERROR(member->Serve());
  return member;
}

}  // namespace kestrelfs::replication
