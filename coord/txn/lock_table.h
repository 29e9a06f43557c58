#ifndef KESTRELFS_COORD_TXN_LOCK_TABLE_H_
#define KESTRELFS_COORD_TXN_LOCK_TABLE_H_

#include <condition_variable>
#include <list>
#include <map>
#include <mutex>
#include <string>

#include "absl/container/flat_hash_map.h"
#include "common/base/time.h"

namespace kestrelfs::coord {

// Shared and exclusive locks on keys. A request joins the queues of all its keys in one step, so
// any two requests stand in the same order everywhere: there is no deadlock, and nobody starves.
class LockTable {
 public:
  enum class Mode { kShared, kExclusive };
  using Request = std::map<std::string, Mode>;

  // A place in the queues, which holds the locks once Await has succeeded.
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
    size_t missing_;
    std::condition_variable granted_;
  };

 private:
  struct Place {
    Ticket* ticket;
    Mode mode;
    bool granted = false;
  };

  static void Grant(std::list<Place>& queue);

  std::mutex mutex_;
  absl::flat_hash_map<std::string, std::list<Place>> queues_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_TXN_LOCK_TABLE_H_
