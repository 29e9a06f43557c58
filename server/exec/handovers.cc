#include "server/exec/handovers.h"

#include <bitset>
#include <map>
#include <memory>
#include <utility>

#include "common/kv/record.h"
#include "common/rules/records.h"
#include "server/exec/replier.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

namespace {

// The old name is locked meanwhile.
constexpr std::chrono::seconds kReceiverPatience{2};

}  // namespace

// The handovers that have left for one receiver together. Its stream owns it, and delivers the
// results on any thread.
class Handovers::Parcel final : public rpc::ResultSink {
 public:
  Parcel(Handovers& owner, std::vector<Item> items, bool cancel)
      : owner_(owner), cancel_(cancel), items_(std::move(items)) {}

  void Deliver(size_t index, rpc::ResultPtr result) override {
    const MutexLock lock(mutex_);
    Item& item = items_[index];
    const bool arrived = result->error() == 0 && result->changed_ns_size() == 1;
    const bool unrun = !cancel_ && result->advice() == v1::Result::RETRY;
    const bool refused = (result->error() == ECANCELED && result->advice() == v1::Result::FINAL) ||
                         (!cancel_ && result->advice() == v1::Result::ASK_COORDINATOR);
    if (arrived || unrun || refused) {
      owner_.Settle(
          item.id, Outcome{item.id, arrived ? std::optional(result->changed_ns(0)) : std::nullopt});
    } else if (cancel_) {
      owner_.Settle(item.id, std::nullopt);
    } else {
      return doubtful_.push_back(std::move(item));
    }
    if (!item.task) return;
    const auto advice = unrun     ? v1::Result::RETRY
                        : refused ? v1::Result::ASK_COORDINATOR
                                  : v1::Result::UNSURE;
    replier_.Answer(*item.task,
                    arrived ? v1::Result() : rpc::Failure(rpc::StatusOf(*result), advice));
    item.task.reset();
  }

  void Flush() override {
    MutexLock lock(mutex_);
    replier_.Flush();
    std::vector<Item> doubtful = std::exchange(doubtful_, {});
    lock.Unlock();
    owner_.Dispatch(std::move(doubtful), /*cancel=*/true);
    if (owner_.has_outcomes()) owner_.on_outcome_();
  }

 private:
  Handovers& owner_;
  const bool cancel_;
  Mutex mutex_;
  std::vector<Item> items_ ABSL_GUARDED_BY(mutex_);
  std::vector<Item> doubtful_ ABSL_GUARDED_BY(mutex_);
  Replier replier_ ABSL_GUARDED_BY(mutex_);
};

void Handovers::Send(std::vector<Task> tasks) {
  std::vector<Item> items;
  {
    const MutexLock lock(mutex_);
    for (Task& task : tasks) {
      const HandoverId id{task.owner, task.arrival->arrive().handover().sequence()};
      attended_.insert(id);
      items.push_back({id, std::move(task)});
    }
  }
  Dispatch(std::move(items), /*cancel=*/false);
}

void Handovers::Dispatch(std::vector<Item> items, bool cancel) {
  if (items.empty()) return;
  const rpc::ViewPtr view = view_();
  std::map<uint32_t, std::vector<Item>> shares;
  for (Item& item : items) shares[item.id.receiver].push_back(std::move(item));
  std::vector<std::shared_ptr<v1::Op>> ops;
  for (auto& [receiver, share] : shares) {
    std::vector<rpc::IndexedOp> indexed;
    for (Item& item : share) {
      ops.push_back(cancel ? std::make_shared<v1::Op>() : std::move(item.task->arrival));
      indexed.push_back({indexed.size(), ops.back().get()});
      v1::ArriveOp& arrive = *ops.back()->mutable_arrive();
      arrive.set_cancel(cancel);
      arrive.mutable_handover()->set_client(group_ + 1);
      arrive.mutable_handover()->set_sequence(item.id.number);
    }
    // A group leaves only after all handovers have ended, and so only a late repeat is for one.
    const auto parcel = std::make_shared<Parcel>(*this, std::move(share), cancel);
    if (receiver >= view->groups()) {
      for (const rpc::IndexedOp& op : indexed)
        parcel->Deliver(op.index, rpc::SharedFailure(Error(ESTALE), v1::Result::RETRY));
      parcel->Flush();
      continue;
    }
    // What fills the other stream may be waiting for these locks.
    (cancel ? view->lookups(receiver) : view->mnode(receiver))
        .Send(indexed, parcel, clock_.Now() + kReceiverPatience);
  }
}

void Handovers::Settle(HandoverId id, std::optional<Outcome> outcome) {
  silent_[id.receiver % kMaxGroups] = !outcome;
  const MutexLock lock(mutex_);
  if (!outcome) return void(attended_.erase(id));
  outcomes_.push_back(*outcome);
  has_outcomes_ = true;
}

std::vector<Handovers::Outcome> Handovers::TakeOutcomes() {
  const MutexLock lock(mutex_);
  for (const Outcome& outcome : outcomes_) attended_.erase(outcome.id);
  has_outcomes_ = false;
  return std::exchange(outcomes_, {});
}

void Handovers::CancelStored(std::string_view key) {
  if (view_() == nullptr) return;
  std::vector<HandoverId> stored;
  std::bitset<kMaxGroups> receivers;
  const absl::Status status = database_.Read([&](kv::Transaction& txn) {
    txn.Scan(kHandovers, "", [&](std::string_view id, std::string_view value) {
      receivers.set(HandoverId::Decode(id).receiver % kMaxGroups);
      v1::Handover record;
      if (key.empty() || (kv::ParseRecord(id, value, record).ok() &&
                          rules::ViewOf(record.from()) == KeyView::Decode(key)))
        stored.push_back(HandoverId::Decode(id));
      return true;
    });
    return absl::OkStatus();
  });
  if (!status.ok()) return;
  for (size_t group = 0; group < kMaxGroups; ++group) {
    if (!receivers[group]) silent_[group] = false;
  }
  std::vector<Item> items;
  MutexLock lock(mutex_);
  // One that is just being sent or ended looks stranded too, so it must do so twice.
  std::set<HandoverId> suspects;
  for (const HandoverId id : stored) {
    if (key.empty() && attended_.contains(id)) continue;
    if (key.empty() && !suspects_.contains(id)) {
      suspects.insert(id);
    } else {
      attended_.insert(id);
      items.push_back({id});
    }
  }
  if (key.empty()) suspects_ = std::move(suspects);
  lock.Unlock();
  Dispatch(std::move(items), /*cancel=*/true);
}

}  // namespace kestrelfs::server
