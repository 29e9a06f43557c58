#ifndef KESTRELFS_COMMON_REPLICATION_REGISTRY_H_
#define KESTRELFS_COMMON_REPLICATION_REGISTRY_H_

#include <map>
#include <memory>
#include <optional>
#include <string>

#include "absl/functional/function_ref.h"
#include "common/replication/etcd.h"
#include "proto/cluster.pb.h"

namespace kestrelfs::replication {

// An MNode group's number, or nothing for the coordinators.
using GroupId = std::optional<uint32_t>;

// Such as "mnode group 3".
std::string NameOf(GroupId group);

// A membership, as of an etcd revision.
struct VersionedMembership {
  v1::Membership membership;
  int64_t revision = 0;
};

// Null if it is not there.
const v1::Membership::Member* FindMember(const v1::Membership& membership, uint64_t id);

// All that etcd has on a cluster.
struct Roster {
  v1::Settings settings;
  v1::Membership coordinators;
  std::map<uint32_t, v1::Membership> groups;
  v1::StoreList stores;
  v1::Layout layout;  // Empty unless `kestrelfs node` runs it.
};

// One cluster's records in etcd. The process owns it, for longer than its servers. Thread-safe.
// Each call waits for etcd.
class Registry {
 public:
  // It is also the newest format that the cluster's servers may store or send.
  static constexpr uint32_t kFormat = 2;

  static absl::StatusOr<std::unique_ptr<Registry>> Open(const Etcd::Options& etcd_options,
                                                        std::string_view name);

  // The cluster's keys start with `prefix`.
  Registry(std::unique_ptr<Etcd> etcd, std::string prefix)
      : etcd_(std::move(etcd)), prefix_(std::move(prefix)) {}

  // ENOENT before CreateSettings, and ENOTSUP for a newer format.
  absl::StatusOr<v1::Settings> ReadSettings();
  // EEXIST if there are some.
  absl::Status CreateSettings(const v1::Settings& settings);

  // From then on, no server of a release that lacks the format starts.
  absl::Status RaiseFormat(uint32_t format);

  // Empty if no member has registered.
  absl::StatusOr<VersionedMembership> Read(GroupId group);
  // Stores `wanted` and updates `known`, or gives EAGAIN if that is out of date.
  absl::Status Swap(GroupId group, VersionedMembership& known, v1::Membership wanted);

  // Runs `change` until its outcome is stored.
  absl::Status ChangeStores(absl::FunctionRef<absl::Status(v1::StoreList&)> change);

  // The same. It starts from an empty one, and gives the outcome.
  absl::StatusOr<v1::Layout> ChangeLayout(absl::FunctionRef<absl::Status(v1::Layout&)> change);

  absl::StatusOr<Roster> ReadRoster();

  Etcd& etcd() { return *etcd_; }

 private:
  // Gives the revision.
  absl::StatusOr<int64_t> Load(const std::string& key, google::protobuf::MessageLite& record);
  absl::StatusOr<int64_t> Store(const std::string& key, int64_t revision,
                                const google::protobuf::MessageLite& record);

  template <typename Record>
  absl::StatusOr<Record> Change(const std::string& key,
                                absl::FunctionRef<absl::Status(Record&)> change);

  const std::unique_ptr<Etcd> etcd_;
  const std::string prefix_;
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_REGISTRY_H_
