// The statistical load balancing of FalconFS, section 4.2.2.
#ifndef KESTRELFS_COORD_PLACEMENT_BALANCE_PLAN_H_
#define KESTRELFS_COORD_PLACEMENT_BALANCE_PLAN_H_

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "proto/rpc.pb.h"

namespace kestrelfs::coord {

inline constexpr double kDefaultEpsilon = 0.01;

// What one MNode group reports.
struct Census {
  uint64_t inodes = 0;
  // Its frequent names, and all that have exceptions.
  std::map<std::string, uint64_t> names;
};

// Whether no group has more than 1/n + epsilon of the inodes.
bool IsBalanced(const std::vector<uint64_t>& inodes, double epsilon);

// Adds exceptions until the groups are balanced, or no name would help. Then drops the automatic
// ones that are not needed.
v1::BalancePlan PlanBalance(const v1::ClusterMap& map, const std::vector<Census>& groups,
                            double epsilon);

// Enters an exception in a table, or with KIND_UNSPECIFIED removes it.
void SetException(const v1::Exception& exception,
                  google::protobuf::RepeatedPtrField<v1::Exception>& table);

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_PLACEMENT_BALANCE_PLAN_H_
