#ifndef KESTRELFS_COMMON_REPLICATION_PRIMARY_H_
#define KESTRELFS_COMMON_REPLICATION_PRIMARY_H_

#include <map>
#include <memory>

#include "common/base/metrics.h"
#include "common/kv/replicator.h"
#include "common/replication/log_shipper.h"

namespace kestrelfs::replication {

// A member's time as its group's primary, for one epoch. The Member owns it, and calls Tend from
// its own thread. The database's one writer calls Stamp, Ship, ShipEarly, Await and Resign, and any
// thread the rest.
class Primary final : public kv::Replicator {
 public:
  // etcd has made it the primary, as `known` says, and its database is at `index`. Until
  // `not_before`, a lease that it granted may still let its predecessor serve.
  Primary(const MemberContext& context, VersionedMembership known, uint64_t index,
          Instant not_before);

  // Waits until all that the database holds has committed. False if it is deposed first.
  bool Establish();

  // Follows the membership in etcd, and keeps the in-sync set there true. Call it every heartbeat,
  // from one thread.
  absl::Status Tend();

  void Depose(const absl::Status& cause) { quorum_->Depose(cause); }
  absl::Status deposed() { return quorum_->deposed(); }
  void Report(const MetricsReport::Labels& labels, MetricsReport& report);
  uint64_t epoch() const { return epoch_; }

  absl::Status CheckServing() override { return quorum_->CheckServing(); }
  absl::Status Stamp(kv::Transaction& txn, const kv::Changes& staged) override;
  absl::Status Ship(const kv::Changes& staged) override;
  void ShipEarly(const kv::Changes& next) override;
  absl::Status Await(const absl::Status& local) override;
  absl::Status Resign(const absl::Status& cause) override;
  absl::StatusOr<bool> Confirm(kv::Transaction& txn, uint64_t member, uint64_t index,
                               uint64_t stamp) override;

 private:
  void MatchShippers();
  absl::Status UpdateInSync();

  const MemberContext& context_;
  const uint64_t epoch_;
  const Instant not_before_;
  const std::shared_ptr<Quorum> quorum_;
  uint64_t next_stamp_;  // Of the writer, as is the next.
  Parts next_parts_;     // Of what it has shipped early.
  std::atomic<Instant> storing_since_ = Instant::max();

  // Of the thread that calls Tend.
  VersionedMembership known_;
  Instant read_ = context_.scheduler.Now();
  std::map<uint64_t, std::unique_ptr<LogShipper>> shippers_;
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_PRIMARY_H_
