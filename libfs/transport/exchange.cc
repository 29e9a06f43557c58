#include "libfs/transport/exchange.h"

#include <functional>
#include <utility>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/catalog.h"
#include "common/rules/op_kinds.h"
#include "common/rules/records.h"
#include "common/rules/usage.h"
#include "libfs/transport/pin_guess.h"

namespace kestrelfs::libfs {

namespace {

constexpr std::chrono::seconds kReaderPatience{1};
constexpr std::chrono::seconds kReaderShunning{5};
// Results are parsed on another thread, so each is fetched from its core this far ahead.
constexpr size_t kLookAhead = 8;

uint32_t GroupFor(const Request& request, const rpc::ClusterView& view) {
  const v1::Op& op = *request.op;
  if (request.route == Request::Route::kLockKeeper) return view.LockKeeper(op.lock().inode_id());
  if (request.route == Request::Route::kGroup) return request.group;
  if (op.has_handle())
    return view.Owner(StoredKey(op.handle().key().snapshot(), rules::ViewOf(op.handle().key())));
  std::optional<uint32_t> owner;
  if (view.placement().has_pins())
    owner = GuessPinnedGroup(view, op.has_base() ? op.base().inode_id() : kRootId,
                             ParentPath(op.path()));
  if (!owner) owner = view.placement().OwnerByName(LastName(op.path()));
  // Under a path-walk exception any MNode will do: it finds the parent, and forwards.
  return owner ? *owner : std::hash<std::string>()(op.path()) % view.groups();
}

}  // namespace

Transport::Exchange::Exchange(Transport& transport, std::span<Request> requests)
    : transport_(transport) {
  to_send_.reserve(requests.size());
  for (Request& request : requests) to_send_.push_back(&request);
}

Transport::Exchange::~Exchange() {
  if (!registration_) return;
  const MutexLock lock(transport_.ids_mutex_);
  transport_.first_sequences_.erase(*registration_);
}

void Transport::Exchange::AssignIds() {
  auto mutates = [](const Request* request) { return rules::IsMutation(*request->op); };
  const auto first = std::ranges::find_if(to_send_, mutates);
  if (first == to_send_.end()) return;
  const MutexLock lock(transport_.ids_mutex_);
  for (const Request* request : std::span(first, to_send_.end())) {
    if (!mutates(request)) continue;
    if (!registration_)
      registration_ = transport_.first_sequences_.insert(transport_.next_sequence_);
    v1::RequestId& id = *request->op->mutable_id();
    id.set_client(transport_.client_id_);
    id.set_sequence(transport_.next_sequence_++);
    id.set_done_below(*transport_.first_sequences_.begin());
  }
}

rpc::Reader* Transport::Exchange::ReaderFor(const Request& request, uint32_t group,
                                            const rpc::ClusterView& view) {
  const std::span<const std::shared_ptr<rpc::Reader>> readers = view.readers(group);
  if (readers.empty() || request.result != nullptr || !rules::IsPlainRead(*request.op) ||
      view.map().has_migration() || !view.mnode(group).busy())
    return nullptr;
  if (!turn_) turn_ = transport_.next_turn_++;
  const size_t turn = (*turn_ + group) % (readers.size() + 1);
  return turn == readers.size() || transport_.scheduler_.Now() < readers[turn]->shunned_until.load()
             ? nullptr
             : readers[turn].get();
}

Transport::Step Transport::Exchange::Attempt(const rpc::ClusterView& view, Instant deadline) {
  if (!to_recall_.empty()) Recall(view, deadline);
  bool redirected = !to_send_.empty() && Send(view, deadline);
  if (!to_fund_.empty()) redirected |= Fund(view, deadline);
  if (to_send_.empty() && to_recall_.empty()) return Step::kDone;
  return redirected ? Step::kAdvanced : Step::kStalled;
}

bool Transport::Exchange::IsTurnedAway() const {
  return to_recall_.empty() && std::ranges::all_of(to_send_, [](const Request* request) {
           return request->result != nullptr && request->result->error() == EUSERS;
         });
}

bool Transport::Exchange::Settle(Request& request) {
  const v1::Result& result = *request.result;
  if (result.advice() == v1::Result::OBTAIN_QUOTA) {
    to_fund_.push_back(&request);
    return false;
  }
  if (result.advice() == v1::Result::ASK_COORDINATOR) {
    request.route = Request::Route::kCoordinator;
  } else if (result.advice() == v1::Result::FOLLOW_KEY) {
    if (!request.op->has_handle()) request.op->mutable_handle()->set_check_access(true);
    v1::Handle& handle = *request.op->mutable_handle();
    *handle.mutable_key() = result.key();
    handle.set_inode_id(result.inode().id());
    if (result.has_grants()) handle.mutable_grants()->MergeFrom(result.grants());
  } else if (!rpc::IsTransient(result) && result.advice() != v1::Result::ASK_PRIMARY) {
    return false;
  }
  const bool unsure = result.advice() == v1::Result::UNSURE && request.op->has_id();
  (unsure ? to_recall_ : to_send_).push_back(&request);
  return !rpc::IsTransient(result);
}

bool Transport::Exchange::Send(const rpc::ClusterView& view, Instant deadline) {
  struct Sent {
    Request* request;
    rpc::Channel* channel;
    rpc::Reader* reader;
  };
  AssignIds();
  rpc::Round round;
  std::vector<Sent> sent;
  sent.reserve(to_send_.size());
  for (Request* request : std::exchange(to_send_, {})) {
    rpc::Channel* channel = nullptr;
    rpc::Reader* reader = nullptr;
    if (request->op->has_rename() && view.map().format() < rules::kHandoverFormat)
      request->route = Request::Route::kCoordinator;
    if (request->route == Request::Route::kCoordinator) {
      channel = &transport_.maps_.Coordinator(view);
    } else if (const uint32_t group = GroupFor(*request, view); group < view.groups()) {
      reader = ReaderFor(*request, group, view);
      channel = reader != nullptr ? &reader->channel : &view.mnode(group);
    } else {
      request->result = rpc::SharedFailure(Error(kGroupIsGone, "the MNode group is gone"));
      continue;
    }
    request->op->set_any_replica(reader != nullptr);
    round.Add(*channel, *request->op,
              reader == nullptr
                  ? Instant::max()
                  : transport_.scheduler_.Now() +
                        std::min<Duration>(kReaderPatience,
                                           (deadline - transport_.scheduler_.Now()) / 2));
    sent.push_back({request, channel, reader});
  }
  std::vector<rpc::ResultPtr> results = round.Run(deadline);

  bool redirected = false;
  rpc::Channel* ahead = nullptr;
  for (size_t i = 0; i < sent.size(); ++i) {
    const auto [request, channel, reader] = sent[i];
    if (i + kLookAhead < sent.size()) __builtin_prefetch(results[i + kLookAhead].get());
    request->result = std::move(results[i]);
    if (channel->map_version() > view.map().version()) ahead = channel;
    if (reader != nullptr && rpc::IsTransient(*request->result)) {
      reader->shunned_until = transport_.scheduler_.Now() + kReaderShunning;
      redirected = true;
    }
    redirected |= Settle(*request);
  }
  if (ahead != nullptr && transport_.known_view()->map().version() < ahead->map_version()) {
    // An old map still works, through forwarding.
    transport_.maps_
        .FetchFrom(*ahead,
                   std::min(deadline, transport_.scheduler_.Now() + std::chrono::seconds(2)))
        .IgnoreError();
  }
  return redirected;
}

bool Transport::Exchange::Fund(const rpc::ClusterView& view, Instant deadline) {
  std::map<std::pair<uint32_t, uint32_t>, std::pair<v1::Op, std::vector<Request*>>> pleas;
  for (Request* request : std::exchange(to_fund_, {})) {
    const v1::QuotaNeed& need = request->result->need();
    auto& [op, requests] = pleas[{need.quota(), need.group()}];
    v1::QuotaNeed& sum = *op.mutable_quota()->mutable_obtain();
    requests.empty() ? sum.CopyFrom(need)
                     : rules::AddUsage(need.wanted(), 1, *sum.mutable_wanted());
    requests.push_back(request);
  }
  rpc::Round round;
  for (const auto& [share, plea] : pleas) round.Add(transport_.maps_.Coordinator(view), plea.first);
  const std::vector<rpc::ResultPtr> results = round.Run(deadline);
  auto next = results.begin();
  for (const auto& [share, plea] : pleas) {
    const rpc::ResultPtr& answer = *next++;
    for (Request* request : plea.second) {
      const bool hopeless = answer->error() == EDQUOT
                                ? !rules::Fits(request->result->need().least(), answer->usage())
                                : answer->error() != 0 && !rpc::IsTransient(*answer);
      if (!hopeless) to_send_.push_back(request);
      if (answer->error() != 0) request->result = answer;
    }
  }
  return std::ranges::none_of(
      results, [](const rpc::ResultPtr& answer) { return rpc::IsTransient(*answer); });
}

void Transport::Exchange::Recall(const rpc::ClusterView& view, Instant deadline) {
  // Symlinks and path-walk exceptions let an operation end up on any MNode.
  auto servers = [&](const Request& request) {
    return request.route == Request::Route::kCoordinator ? 1 : view.groups();
  };
  const std::vector<Request*> unsure = std::exchange(to_recall_, {});
  std::vector<v1::Op> recalls(unsure.size());
  rpc::Round round;
  for (size_t i = 0; i < unsure.size(); ++i) {
    *recalls[i].mutable_id() = unsure[i]->op->id();
    recalls[i].mutable_recall();
    const bool coordinator = unsure[i]->route == Request::Route::kCoordinator;
    for (uint32_t group = 0; group < servers(*unsure[i]); ++group) {
      round.Add(coordinator ? transport_.maps_.Coordinator(view) : view.mnode(group), recalls[i]);
    }
  }
  const std::vector<rpc::ResultPtr> results = round.Run(deadline);
  std::span<const rpc::ResultPtr> rest = results;
  for (Request* request : unsure) {
    rpc::ResultPtr applied;
    rpc::ResultPtr unknown;
    for (const rpc::ResultPtr& answer : rest.first(servers(*request))) {
      if (answer->error() != ECANCELED) (answer->error() == 0 ? applied : unknown) = answer;
      if (answer->groups() > view.groups())
        unknown = rpc::SharedFailure(Error(EBUSY, "the cluster has grown"), v1::Result::UNSURE);
    }
    rest = rest.subspan(servers(*request));
    if (applied != nullptr) {
      request->result = applied;
    } else if (unknown != nullptr) {
      request->result = unknown;
      to_recall_.push_back(request);
    } else {
      to_send_.push_back(request);
    }
  }
}

void Transport::Exchange::Abandon(const absl::Status& cause) {
  auto reason = [&](const Request& request) {
    if (!cause.ok()) return cause;
    const absl::Status last = rpc::StatusOf(*request.result);
    return ErrorNumber(last) == EUSERS ? last : transport_.GaveUp(last);
  };
  for (Request* request : to_send_)
    request->result = rpc::SharedFailure(reason(*request), v1::Result::RETRY);
  for (Request* request : to_recall_) {
    const absl::Status status = reason(*request);
    request->result = rpc::SharedFailure(
        Error(ErrorNumber(status),
              Cat(status.message(), "; the change may or may not have been made")),
        v1::Result::UNSURE);
  }
}

}  // namespace kestrelfs::libfs
