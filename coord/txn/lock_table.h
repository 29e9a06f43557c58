#ifndef KESTRELFS_COORD_TXN_LOCK_TABLE_H_
#define KESTRELFS_COORD_TXN_LOCK_TABLE_H_

#include <list>
#include <map>
#include <string>

#include "absl/container/flat_hash_map.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/threads/cond_var.h"

namespace kestrelfs::coord {

// Shared and exclusive locks on keys. A request joins the queues of all its keys in one step, so
// any two requests stand in the same order everywhere: there is no deadlock, and nobody starves. It
// outlives its tickets. Thread-safe.
class LockTable {
 public:
  enum class Mode { kShared, kExclusive };
  using Request = std::map<std::string, Mode>;

  explicit LockTable(Scheduler& scheduler) : scheduler_(scheduler) {}

  // A place in the queues, which holds the locks once Await has succeeded. One thread uses it at a
  // time.
  class Ticket {
   public:
    Ticket(LockTable& table, Request request);
    Ticket(const Ticket&) = delete;
    Ticket& operator=(const Ticket&) = delete;
    ~Ticket();

    bool Await(Instant deadline);

    // Whether the request includes `key` in `mode` or a stronger one.
    bool Covers(const std::string& key, Mode mode) const;

   private:
    friend class LockTable;

    LockTable& table_;
    const Request request_;
    size_t missing_ ABSL_GUARDED_BY(table_.mutex_);
    CondVar granted_;
  };

 private:
  struct Place {
    Ticket* ticket;
    Mode mode;
    bool granted = false;
  };

  void Grant(std::list<Place>& queue) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  Scheduler& scheduler_;
  Mutex mutex_;
  absl::flat_hash_map<std::string, std::list<Place>> queues_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_TXN_LOCK_TABLE_H_
