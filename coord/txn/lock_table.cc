#include "coord/txn/lock_table.h"

#include <algorithm>

namespace kestrelfs::coord {

LockTable::Ticket::Ticket(LockTable& table, Request request)
    : table_(table),
      request_(std::move(request)),
      missing_(request_.size()),
      granted_(table.scheduler_) {
  const MutexLock lock(table_.mutex_);
  for (const auto& [key, mode] : request_) {
    std::list<Place>& queue = table_.queues_[key];
    const bool granted = queue.empty() || (mode == Mode::kShared && queue.back().granted &&
                                           queue.back().mode == Mode::kShared);
    queue.push_back({this, mode, granted});
    if (granted) --missing_;
  }
}

LockTable::Ticket::~Ticket() {
  const MutexLock lock(table_.mutex_);
  for (const auto& [key, mode] : request_) {
    std::list<Place>& queue = table_.queues_[key];
    queue.erase(std::find_if(queue.begin(), queue.end(),
                             [this](const Place& place) { return place.ticket == this; }));
    if (queue.empty()) {
      table_.queues_.erase(key);
    } else if (!queue.back().granted) {
      table_.Grant(queue);
    }
  }
}

bool LockTable::Ticket::Await(Instant deadline) {
  const MutexLock lock(table_.mutex_);
  while (missing_ > 0 && granted_.WaitUntil(table_.mutex_, deadline)) {
  }
  return missing_ == 0;
}

bool LockTable::Ticket::Covers(const std::string& key, Mode mode) const {
  const auto found = request_.find(key);
  return found != request_.end() && found->second >= mode;
}

void LockTable::Grant(std::list<Place>& queue) {
  for (Place& place : queue) {
    const bool exclusive = place.mode == Mode::kExclusive;
    if (exclusive && &place != &queue.front()) return;
    if (!place.granted) {
      place.granted = true;
      place.ticket->table_.mutex_.AssertHeld();  // That table is this one.
      if (--place.ticket->missing_ == 0) place.ticket->granted_.NotifyOne();
    }
    if (exclusive) return;
  }
}

}  // namespace kestrelfs::coord
