#ifndef KESTRELFS_TESTS_SIMULATION_ETCD_H_
#define KESTRELFS_TESTS_SIMULATION_ETCD_H_

#include <map>
#include <string>

#include "common/base/status.h"
#include "common/replication/etcd.h"
#include "tests/simulation/host.h"
#include "tests/simulation/links.h"

namespace kestrelfs::simulation {

// The host name by which etcd's links are cut.
inline const std::string kEtcdHost = "etcd";

// All that etcd holds. It outlives the simulation's threads.
struct EtcdRecords {
  std::map<std::string, replication::Etcd::Value> values;
  int64_t revision = 0;
  bool ignores_revisions = false;  // A planted bug.
};

// One host's client of a linearizable etcd. A swap that has timed out may still arrive.
class SimulatedEtcd final : public replication::Etcd {
 public:
  SimulatedEtcd(Host& host, Links& links, EtcdRecords& records)
      : host_(host), links_(links), records_(records) {}

  absl::StatusOr<std::map<std::string, Value>> Get(const std::string& key, bool as_prefix) override;
  absl::StatusOr<std::optional<int64_t>> Swap(const std::string& key, const Value& value) override;
  absl::Status Call(std::string_view, const google::protobuf::MessageLite&,
                    google::protobuf::MessageLite&) override {
    return Error(ENOSYS, "the simulated etcd has only keys");
  }

 private:
  // `step` runs when the request arrives, which may be after this has returned.
  absl::Status Call(std::function<void()> step);

  Host& host_;
  Links& links_;
  EtcdRecords& records_;
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_ETCD_H_
