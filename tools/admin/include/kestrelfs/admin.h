#ifndef KESTRELFS_ADMIN_H_
#define KESTRELFS_ADMIN_H_

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "kestrelfs/balance.h"
#include "kestrelfs/client.h"
#include "kestrelfs/monitor.h"

namespace kestrelfs {

struct ReplicaStatus {
  std::string address;
  bool in_sync = false;
  bool learner = false;
  std::string release;  // Such as "0.2.0". Empty if it does not answer.
};

// Counters start from 0 with each primary, and leave out housekeeping and status requests.
struct MNodeStatus {
  uint32_t group = 0;
  std::string primary;
  std::vector<ReplicaStatus> replicas;
  absl::Status health;  // If this is an error, the rest is unknown.
  uint64_t inodes = 0;
  uint64_t ops = 0;
  uint64_t messages = 0;  // That carried those operations.
  uint64_t forwarded = 0;
  double busy_seconds = 0;
  uint64_t mutations = 0;
  uint64_t commits = 0;  // That carried those mutations.
  uint64_t directory_fetches = 0;
  uint64_t cached_directories = 0;
  uint64_t locks = 0;
  uint64_t pending_reclaim = 0;
  uint64_t used_bytes = 0;
  bool repaired = false;    // Whether it has made all the copies that it can.
  uint64_t file_bytes = 0;  // The sum of its files' sizes.
  bool disk_full = false;
  uint64_t follower_reads = 0;    // Answered by its other replicas, and not among `ops`.
  uint64_t follower_batches = 0;  // Each has asked the primary once.
  uint64_t snapshot_bytes = 0;    // Of files as they were, which snapshots hold.
};

struct DiskStatus {
  std::string path;
  std::string failure;  // Why it is out of use, if it is.
  uint64_t used_bytes = 0;
  uint64_t free_bytes = 0;
};

struct StoreStatus {
  uint32_t id = 0;
  std::string address;
  absl::Status health;
  uint64_t used_bytes = 0;  // With the dead space that compaction has yet to give back.
  uint64_t live_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t blobs = 0;
  uint64_t damaged_blobs = 0;  // Rotten or on a failed disk, and not replaced yet.
  std::string host;
  bool lost = false;  // So long down that its copies no longer count.
  bool draining = false;
  // For a cache of a bucket. The figures above are then the whole bucket's.
  uint64_t cached_bytes = 0;
  uint64_t cache_limit = 0;

  std::string release;            // As for a replica.
  std::vector<DiskStatus> disks;  // Empty unless it has been given any.
};

// Takes the files of one name out of placement by the name's hash.
struct PlacementException {
  std::string name;
  // With a group, all go there (an override). Without, they spread by their parents (path-walk).
  std::optional<uint32_t> group;
  bool automatic = false;  // The balancer's own.
  bool by_policy = false;
};

struct PinStatus {
  std::string path;  // Empty if the directory has been removed.
  uint32_t group = 0;
  bool by_policy = false;
};

struct MigrationStatus {
  uint32_t groups = 0;  // Once it is over.
  uint64_t swept_inodes = 0;
};

struct ClusterStatus {
  uint64_t map_version = 0;
  uint32_t replicas = 1;
  uint32_t copies = 1;
  std::string coordinator;
  std::vector<ReplicaStatus> coordinators;
  absl::Status coordinator_health;  // If this is an error, the map may be out of date.
  std::optional<MigrationStatus> migration;
  std::vector<MNodeStatus> mnodes;
  std::vector<StoreStatus> stores;
  std::vector<PlacementException> exceptions;
  bool restoring = false;  // A restore has started, and not finished.
  std::string storage;     // The bucket's URL, if the data is in one.
  std::vector<PinStatus> pins;
  bool upgradable = false;  // It still keeps to an earlier release's formats.
  // Whether copies are moving to even out the data nodes, or are about to, and how fast they may.
  bool spreading = false;
  uint64_t spread_bytes_per_second = 0;
  // The schedule that puts the metadata into the bucket, and when its last good backup began.
  std::optional<std::chrono::seconds> backup_period;
  std::optional<int64_t> last_backup_ns;
  std::optional<AutoBalanceStatus> auto_balance;  // Empty if the coordinator does not answer.
};

// One server, as this machine finds it.
struct ServerProbe {
  std::string name;  // Such as "mnode group 3".
  std::string address;
  absl::Status health;  // If this is an error, the rest is unknown.
  // Empty for a server of the first release. Data nodes do not say.
  std::optional<std::string> release;
  // By how much its clock is surely ahead of this machine's, or if negative behind.
  std::optional<std::chrono::nanoseconds> clock_lead;
};

struct BalanceOptions {
  // No group should have more than 1/n + epsilon of the inodes. The cluster remembers it.
  std::optional<double> epsilon;
  bool dry_run = false;
};

struct BalanceReport {
  struct Change {
    PlacementException exception;
    bool removed = false;
    uint64_t inodes = 0;
  };

  double epsilon = 0;
  std::vector<Change> changes;
  // Inodes, by group. The second is an estimate.
  std::vector<uint64_t> before;
  std::vector<uint64_t> after;
};

struct FsckOptions {
  // Without this, blobs are only checked for their presence and size.
  bool read_data = true;
  // Mends what can be mended. A file that has no good copy left stays as it is.
  bool repair = false;
};

struct FsckReport {
  struct Problem {
    std::string path;
    std::string description;
    // False if it only lacks copies, or its data nodes are down.
    bool is_damage = true;

    auto operator<=>(const Problem&) const = default;
  };

  static constexpr size_t kMaxProblems = 10000;

  uint64_t directories = 0;
  uint64_t files = 0;
  uint64_t symlinks = 0;
  uint64_t bytes = 0;
  std::vector<Problem> problems;  // The first kMaxProblems of those that are left.
  std::vector<Problem> repaired;
  // Data nodes that are down, and have copies that were therefore not checked. That is a file's
  // problem only if it has no other copy.
  std::vector<uint32_t> skipped_stores;
  uint64_t linked_files = 0;  // Their objects were looked for, and not read.
  uint64_t snapshots = 0;
};

struct GcOptions {
  // A blob must be this old, and its writer must have been silent this long. At least 3 seconds.
  std::chrono::nanoseconds grace = std::chrono::minutes(10);
  bool dry_run = false;
};

// Each copy of a blob counts.
struct GcReport {
  uint64_t blobs = 0;
  uint64_t bytes = 0;
  // Without a name, but kept, because they may be in flight.
  uint64_t young_blobs = 0;
  uint64_t young_bytes = 0;
  std::vector<uint32_t> skipped_stores;  // They did not answer.
};

struct BackupReport {
  uint64_t directories = 0;
  uint64_t files = 0;
  uint64_t symlinks = 0;
  uint64_t bytes = 0;
  // The names of the files that the backup lacks, because they were damaged. Fsck gives their
  // paths.
  std::vector<std::string> unreadable;
  uint64_t linked_files = 0;  // The backup has their links, and not their bytes.
  uint64_t snapshots = 0;
  // Of a backup in a bucket: its number there, and what it has added to those before it.
  uint64_t number = 0;
  uint64_t written_bytes = 0;
};

// For a backup in a bucket.
struct BackupOptions {
  // Deletes all but this many of the newest. By default, none is deleted.
  std::optional<uint32_t> keep;
};

struct BackupInfo {
  uint64_t number = 0;
  int64_t time_ns = 0;
  uint64_t files = 0;
  uint64_t bytes = 0;
};

// Those at an s3:// or file:// URL, the oldest first. It needs no cluster.
absl::StatusOr<std::vector<BackupInfo>> ListBackups(const std::string& url);

// The ids of the volumes whose metadata a schedule has put into the bucket of their data.
absl::StatusOr<std::vector<uint64_t>> ListRecoverableVolumes(const std::string& storage);

// Reads a backup to its end, and checks every checksum. It needs no cluster.
// At a URL, it takes the one with that number, or else the newest.
absl::StatusOr<BackupReport> VerifyBackup(const std::string& path);
absl::StatusOr<BackupReport> VerifyBackup(const std::string& url, uint64_t number);

struct TokenOptions {
  Credentials user;
  bool admin = false;  // It may act as any user, and unless read_only, change the cluster.
  bool read_only = false;
  std::optional<std::chrono::nanoseconds> lifetime;
  // What all its clients together get from each server's process. 0 for no limit.
  uint64_t calls_per_second = 0;
  uint64_t bytes_per_second = 0;
};

struct TokenInfo {
  uint64_t id = 0;
  uint64_t volume = 0;
  Credentials user;
  bool admin = false;
  bool read_only = false;
  bool tls = false;
  int64_t issued_ns = 0;
  std::optional<int64_t> expires_ns;
  uint64_t calls_per_second = 0;
  uint64_t bytes_per_second = 0;
};

// What a token says of itself. Only a server can tell whether it is genuine.
absl::StatusOr<TokenInfo> DescribeToken(std::string_view token);

// For all below a directory. Files count by their sizes, and every kind of inode counts as a file.
struct QuotaLimits {
  std::optional<uint64_t> max_bytes;
  std::optional<uint64_t> max_files;
};

struct QuotaStatus {
  std::string path;  // When the quota was last set.
  QuotaLimits limits;
  uint64_t bytes = 0;
  uint64_t files = 0;
};

// Looks after a cluster, over the connections of the client that it was made from. Its calls block.
// Thread-safe. All but Status, Warm, NodeCacheRoom, QuotasOf and ListQuotas need an admin token.
class Admin {
 public:
  explicit Admin(const Client& client) : context_(client.context_) {}

  // A server that does not answer has an error for its health.
  absl::StatusOr<ClusterStatus> Status() const;
  // Asks the coordinator, each group's primary and each data node once.
  absl::StatusOr<std::vector<ServerProbe>> ProbeServers() const;

  // These return once the files of that name have moved. A move that outlasts the timeout, or a
  // crash, still completes.
  absl::Status SetException(const PlacementException& exception) const;
  absl::Status RemoveException(std::string_view name) const;

  // Lets a cluster that an earlier release has made use this one's formats, for good. ENOSYS unless
  // every server is up, and runs this release.
  absl::Status Upgrade() const;

  // Who is loading the cluster. It must not outlive this client.
  absl::StatusOr<std::unique_ptr<Monitor>> NewMonitor() const;

  // These return once the work has started. Status shows when it is over.
  absl::Status StartResize(uint32_t groups) const;
  absl::StatusOr<BalanceReport> StartRebalance(const BalanceOptions& options = {}) const;
  absl::Status StartDrain(uint32_t store) const;
  // Evens out the data nodes. A rate is for all of them together, and is remembered; 0 pauses it.
  absl::Status StartSpread(std::optional<uint64_t> bytes_per_second = std::nullopt) const;

  // Makes all the moves in one migration. A policy's moves cannot change what was set by hand.
  absl::Status StartMoves(std::span<const Move> moves, bool by_policy = false) const;

  // Has the coordinator run that policy from now on, also after a restart or a failover. With kOff,
  // what it has placed stays. Status shows its decisions to an admin token.
  absl::Status SetAutoBalance(const AutoBalanceOptions& options) const;

  // These two list all directories. With `reset`, the MNodes then forget the load so far.
  absl::StatusOr<LoadReport> Load(bool reset = false) const;
  // By the cost model, or with a predictor by that. It changes nothing.
  absl::StatusOr<MovePlan> PlanMoves(const BenefitPredictor& predictor = nullptr) const;
  // Passes on the operations below `path`, in order, until `stop` says so. Gives how many it has
  // missed.
  absl::StatusOr<uint64_t> RecordTrace(
      std::string_view path, const std::function<bool()>& stop,
      const std::function<absl::Status(const TraceEvent&)>& visit) const;

  // Has the data nodes fetch the files at or below `path` from their bucket. It gives those files,
  // and those of their bytes that MNodes do not hold. Without a bucket there is nothing to fetch.
  // A client that has a node cache fills that too, in place of whatever else it holds.
  absl::StatusOr<TreeSize> Warm(std::string_view path) const;
  // The bytes that the client's node cache can hold, if it has one.
  std::optional<uint64_t> NodeCacheRoom() const;

  // The token is secret, and the cluster keeps no copy.
  absl::StatusOr<std::string> CreateToken(const TokenOptions& options) const;
  // These also end the connections that are open. With `expires_ns`, the cluster can forget the
  // token then.
  absl::Status RevokeToken(uint64_t id, std::optional<int64_t> expires_ns = std::nullopt) const;
  absl::Status RevokeTokensOf(uint32_t uid) const;

  // These two walk the tree. After a failure, call them again.
  absl::Status SetQuota(std::string_view path, const QuotaLimits& limits) const;
  absl::Status RemoveQuota(std::string_view path) const;
  // Those that a path counts towards, the innermost first.
  absl::StatusOr<std::vector<QuotaStatus>> QuotasOf(std::string_view path) const;
  absl::StatusOr<std::vector<QuotaStatus>> ListQuotas() const;

  // The rest works on the volume as it was at one moment, while clients go on.

  // Writes all of it to a local file, or with "-" to standard output. At an s3:// or file:// URL,
  // it writes only what the last backup there lacks.
  absl::StatusOr<BackupReport> Backup(const std::string& path) const;
  absl::StatusOr<BackupReport> Backup(const std::string& url, const BackupOptions& options) const;

  // For a volume whose data is in a bucket: has the coordinator put the metadata there too, this
  // often. 0 ends that.
  absl::Status ScheduleBackups(std::chrono::seconds period) const;

  // What the coordinator calls for that schedule, and to fill a volume that is being recovered.
  absl::StatusOr<BackupReport> BackUpMetadata() const;
  absl::StatusOr<BackupReport> RecoverMetadata() const;
  // The volume must be empty, unless a restore of the same backup was cut short.
  absl::StatusOr<BackupReport> Restore(const std::string& path) const;
  absl::StatusOr<BackupReport> Restore(const std::string& url, uint64_t number) const;

  // Deletes the data of writes that were never finished.
  absl::StatusOr<GcReport> CollectGarbage(const GcOptions& options = {}) const;

  // Checks every record against the others, and every file against its checksums.
  absl::StatusOr<FsckReport> Fsck(const FsckOptions& options = {}) const;

 private:
  const std::shared_ptr<const libfs::Context> context_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_ADMIN_H_
