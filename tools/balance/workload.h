#ifndef KESTRELFS_TOOLS_BALANCE_WORKLOAD_H_
#define KESTRELFS_TOOLS_BALANCE_WORKLOAD_H_

#include <map>
#include <span>

#include "kestrelfs/balance.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::libfs {

// What clients have lately asked for, apart from where it ran, and what each kind of request costs.
struct Workload {
  struct Demand {
    double reads = 0;
    double writes = 0;
    double listings = 0;
    double listed_items = 0;
    // How much of the whole load had come before its first request, and before its last.
    double first = 0;
    double last = 1;
  };
  using Epochs = google::protobuf::RepeatedPtrField<v1::Epoch>;

  // One element for each group. With `since_ns`, the demands are those from each group's time on,
  // and none of them has faded.
  static Workload From(std::span<const Epochs* const> groups,
                       std::span<const int64_t> since_ns = {});

  // By directory and name. Listings have no name.
  std::map<std::pair<uint64_t, std::string>, Demand> demands;
  ServiceTimes times;
  std::vector<double> busy_seconds;
  double active_seconds = 0;
  // The standard error of a busy group's load, as a share of it, by the count of its samples.
  double noise = 0;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_BALANCE_WORKLOAD_H_
