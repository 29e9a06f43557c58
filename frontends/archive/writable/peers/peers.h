#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PEERS_PEERS_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PEERS_PEERS_H_

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/base/mutex.h"
#include "frontends/archive/tables/logs.h"
#include "frontends/archive/writable/calls.h"
#include "frontends/archive/writable/peers/channel.h"

namespace kestrelfs::archive::live {

// The other writers, as one of them sees them. It calls them, and takes over from those that have
// stopped. `states` must outlive it. Thread-safe.
class Peers {
 public:
  Peers(States& states, std::string secret, const WriterOptions& options);

  // Sends the request to the writer that it names, and gives that one's outcome. If there is no
  // answer, it finds out why: kFenced says that the writer has ended and its log is recovered, and
  // kNotYet that it is still there. The caller's own lease must be good.
  absl::Status Call(const Request& request, Reply& reply);
  // Sends it, and no more. OK says only that there was an answer.
  absl::Status Tell(const Request& request, Reply& reply);

  // The last sequence of a writer that is known to have ended.
  std::optional<uint64_t> FinalSequence(uint32_t writer);

 private:
  struct Peer {
    LogHead head;
    security::TlsContext::Ptr tls;
    std::vector<std::string> addresses;
    std::atomic<size_t> working = 0;  // The address to try first.
    Mutex mutex;
    std::vector<std::unique_ptr<Channel>> idle ABSL_GUARDED_BY(mutex);
  };

  absl::StatusOr<std::shared_ptr<Peer>> Find(uint32_t writer);
  absl::StatusOr<std::unique_ptr<Channel>> Connect(Peer& peer, uint32_t from);
  absl::Status Exchange(Peer& peer, const Request& request, Reply& reply);
  // Watches a writer that has not answered for the length of its lease, and then fences it off.
  absl::Status Investigate(Peer& peer, uint32_t from, const absl::Status& silence);
  // kFenced if the log has ended, and OK if it is open.
  absl::Status Settle(const LogHead& head);

  States& states_;
  const std::string secret_;
  const std::string machine_;
  const WriterOptions& options_;
  Mutex recovery_mutex_;  // One thread recovers, and the others then find the log closed.
  Mutex mutex_;
  std::map<uint32_t, std::shared_ptr<Peer>> peers_ ABSL_GUARDED_BY(mutex_);
  std::map<uint32_t, uint64_t> ended_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PEERS_PEERS_H_
