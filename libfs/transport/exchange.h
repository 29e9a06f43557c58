#ifndef KESTRELFS_LIBFS_TRANSPORT_EXCHANGE_H_
#define KESTRELFS_LIBFS_TRANSPORT_EXCHANGE_H_

#include <optional>
#include <set>
#include <span>
#include <vector>

#include "common/rpc/round.h"
#include "libfs/transport/transport.h"

namespace kestrelfs::libfs {

// The progress of one Transport::Execute, on its caller's stack.
class Transport::Exchange {
 public:
  Exchange(Transport& transport, std::span<Request> requests);
  Exchange(const Exchange&) = delete;
  Exchange& operator=(const Exchange&) = delete;
  ~Exchange();

  // Settles the mutations of unknown fate, and then sends all that is left.
  Step Attempt(const rpc::ClusterView& view, Instant deadline);

  // Whether all that is left has been refused by servers that are full.
  bool IsTurnedAway() const;
  // Fails what is still open, with `cause`, or if that is OK with the last error that each met.
  void Abandon(const absl::Status& cause);

 private:
  void Recall(const rpc::ClusterView& view, Instant deadline);
  // Asks the coordinator for the quota that MNodes lack. Returns whether it has answered.
  bool Fund(const rpc::ClusterView& view, Instant deadline);
  // Returns whether a request was redirected.
  bool Send(const rpc::ClusterView& view, Instant deadline);
  void AssignIds();
  // Null for the primary. Only the first try of a read goes elsewhere.
  rpc::Reader* ReaderFor(const Request& request, uint32_t group, const rpc::ClusterView& view);
  // Returns whether it has been redirected.
  bool Settle(Request& request);

  Transport& transport_;
  std::optional<uint32_t> turn_;
  std::vector<Request*> to_send_;
  std::vector<Request*> to_recall_;
  std::vector<Request*> to_fund_;
  std::optional<std::multiset<uint64_t>::iterator> registration_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_TRANSPORT_EXCHANGE_H_
