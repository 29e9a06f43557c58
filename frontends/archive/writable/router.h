#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_ROUTER_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_ROUTER_H_

#include <functional>
#include <memory>
#include <optional>
#include <unordered_map>
#include <vector>

#include "common/base/mutex.h"
#include "common/threads/periodic.h"
#include "frontends/archive/writable/leader/leader.h"
#include "frontends/archive/writable/peers/listener.h"
#include "frontends/archive/writable/peers/peers.h"

namespace kestrelfs::archive::live {

// One writer's way to any directory. It runs a call itself if it leads the directory or can take
// it, and otherwise forwards it to the leader. It also answers the other writers. After it has been
// fenced off, it goes on under a new id. `states` and the options must outlive it. Thread-safe.
class Router {
 public:
  // This writer's open files. Neither call may wait for one.
  struct Files {
    // Has one flushed, and its lease given up.
    std::function<void(Place)> recall;
    // The inodes of those that live in a directory.
    std::function<std::vector<uint64_t>(uint64_t)> open_in;
  };

  static absl::StatusOr<std::unique_ptr<Router>> Start(States& states, const WriterOptions& options,
                                                       Files files);
  ~Router() { Stop(); }

  // A call for a directory's leader. It has its effect once, however often it is sent. The answer
  // to a repeat has no more than the inode. The request gets its token, and may be passed again.
  absl::StatusOr<Reply> Call(Request& request);
  // Has a writer commit that far, and gives how far it has. That is less only if it has died first.
  absl::StatusOr<uint64_t> Commit(uint32_t writer, uint64_t sequence);

  // This writer's present self, with a lease that was good during the call.
  absl::StatusOr<std::shared_ptr<Leader>> Current(Instant deadline);
  // The same, with no promise.
  std::shared_ptr<Leader> leader();

  // Saves its directories and ends its log. No call may run, or follow.
  absl::Status Close();
  // It answers no other writer from then on.
  void Stop();

 private:
  Router(States& states, const WriterOptions& options, Files files)
      : states_(states), options_(options), files_(std::move(files)) {}

  // The one retry loop.
  absl::Status Retry(absl::FunctionRef<absl::Status(Leader&, Instant)> attempt);
  absl::Status Route(Leader& self, Request& request, Reply& reply, Instant deadline);
  absl::Status Forward(Leader& self, uint32_t to, Request& request, Reply& reply, Instant deadline);
  // Runs a call on a directory that is led here, and first takes the others that it needs.
  absl::Status Lead(Leader& self, const Request& request, Reply& reply, Instant deadline);
  // Gives the directory's leader, which is this writer if there was none, or with `insist`.
  absl::StatusOr<uint32_t> Claim(Leader& self, uint64_t directory, bool insist, Instant deadline);
  absl::Status Answer(const Request& request, Reply& reply);
  uint32_t KnownLeader(uint64_t directory);
  void NoteLeader(uint64_t directory, uint32_t writer);

  States& states_;
  const WriterOptions& options_;
  const Files files_;
  std::optional<Peers> peers_;
  Contact contact_;
  Mutex restart_mutex_;
  Mutex mutex_;
  std::shared_ptr<Leader> leader_ ABSL_GUARDED_BY(mutex_);
  std::unordered_map<uint64_t, uint32_t> known_leaders_ ABSL_GUARDED_BY(mutex_);
  std::unique_ptr<Listener> listener_;
  std::optional<Periodic> upkeep_;
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_ROUTER_H_
