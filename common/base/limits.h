// Every bound of the system. docs/limits.md says what happens past each.
#ifndef KESTRELFS_COMMON_BASE_LIMITS_H_
#define KESTRELFS_COMMON_BASE_LIMITS_H_

#include <chrono>
#include <cstddef>
#include <cstdint>

namespace kestrelfs {

inline constexpr size_t kKiB = 1024;
inline constexpr size_t kMiB = 1024 * kKiB;
inline constexpr size_t kGiB = 1024 * kMiB;

// Names and paths. As on Linux, the path limit counts a terminating NUL.
inline constexpr size_t kMaxNameBytes = 255;
inline constexpr size_t kMaxPathBytes = 4096;
inline constexpr int kMaxSymlinkHops = 40;
inline constexpr size_t kMaxQuotedBytes = 512;  // Of a name or a path, in a message.

// Files.
inline constexpr size_t kMaxHeadBytes = 4 * kKiB;
inline constexpr size_t kMaxBlobBytes = 4 * kMiB;
inline constexpr size_t kMaxExtents = 256 * kKiB;
inline constexpr uint64_t kMaxFileBytes = INT64_MAX;

inline constexpr uint32_t kMaxLinks = 65'000;
inline constexpr size_t kMaxLocksPerFile = 4096;
inline constexpr size_t kMaxContentTagBytes = 128;

// Extended attributes. The last two bound all of one file's together.
inline constexpr size_t kMaxAclBytes = 4 + 8 * 256;
inline constexpr size_t kMaxXattrNameBytes = 255;
inline constexpr size_t kMaxXattrValueBytes = 64 * kKiB;
inline constexpr size_t kMaxXattrBytes = 128 * kKiB;
inline constexpr size_t kMaxXattrs = 240;  // Their names then fit Linux's 64 KiB.

// The cluster.
inline constexpr uint32_t kMaxGroups = 128;
inline constexpr int kMaxCopies = 8;
inline constexpr int kMaxListedCopies = 16;  // With those on data nodes that are away.
inline constexpr int kMaxMembers = 16;       // Of one group.
inline constexpr int kMaxStores = 4096;
inline constexpr size_t kMaxExceptions = 1024;

inline constexpr size_t kDefaultHistoryBytes = 64 * kMiB;
inline constexpr size_t kCatchUpBytes = 4 * kMiB;
inline constexpr size_t kMaxReplicatedBytes = 512 * kMiB;  // Of one transaction.
inline constexpr size_t kMaxEarlyBytes = 16 * kMiB;        // Of one that is shipped early.
inline constexpr size_t kMaxRepairBytes = 32 * kMiB;
inline constexpr int kMaxMachines = 1024;  // Of `kestrelfs node`.
inline constexpr size_t kMaxClusterFileBytes = 1 * kMiB;
inline constexpr uint64_t kDefaultSpreadBytesPerSecond = 128 * kMiB;

// Tokens and quotas.
inline constexpr size_t kMaxTokenBytes = 6 * kKiB;  // gRPC takes 8 KiB of metadata.
inline constexpr int kMaxTokenGroups = 256;
inline constexpr int kMaxRevocations = 16 * kKiB;
inline constexpr int kMaxQuotas = 1024;

// Named snapshots, and clones.
inline constexpr size_t kMaxNamedSnapshots = 1024;  // With those that schedules may yet take.
inline constexpr size_t kMaxSnapshotsOfUser = 256;  // Of one who is not root.
inline constexpr size_t kMaxCatalogBytes = 8 * kMiB;
inline constexpr std::chrono::hours kMaxSchedulePeriod{24 * 366};
inline constexpr size_t kMaxLocatedDirectories = 1024;  // In one operation.
inline constexpr int kMaxRecentShares = 8;              // That a ledger would know again.
inline constexpr size_t kMaxSharedBlobs = 32 * kMiB;    // Further ones get copies in a backup.
inline constexpr size_t kMaxQueuedDiffEntries = 16 * kKiB;

// A server's process.
inline constexpr size_t kDefaultServerMemory = 1 * kGiB;
inline constexpr size_t kFairStreamBytes = 128 * kKiB;  // What any stream may hold past that.
inline constexpr uint64_t kMaxDiskReserve = 128 * kMiB;
inline constexpr uint64_t kMaxBallastBytes = 4 * kMiB;
inline constexpr size_t kMaxHttpHeadBytes = 32 * kKiB;
inline constexpr size_t kMaxMetricsConnections = 32;
inline constexpr std::chrono::seconds kGreetingPatience{10};
inline constexpr std::chrono::seconds kStallPatience{60};
inline constexpr std::chrono::seconds kDrainPatience{5};

// What a process counts for each client, and how it holds a token to its limits.
inline constexpr size_t kMaxCountedClients = 16 * kKiB;
inline constexpr size_t kMaxCountedJobs = 1024;
inline constexpr size_t kMaxLabelBytes = 128;  // Of a host's name, and of a job's.
inline constexpr std::chrono::minutes kClientCountLifetime{2};
inline constexpr std::chrono::minutes kJobCountLifetime{15};
inline constexpr std::chrono::seconds kMaxTokenDelay{10};

// Metadata messages.
inline constexpr size_t kMaxMessageBytes = 64 * kMiB;
inline constexpr size_t kMaxParsedBytes = 256 * kMiB;  // Of a request, without its strings.
inline constexpr size_t kMessageTargetBytes = 1 * kMiB;
// Small enough to stay in a core's cache between its copies.
inline constexpr size_t kReplyTargetBytes = 120 * kKiB;
inline constexpr size_t kMaxOpsPerMessage = 4096;
inline constexpr size_t kMaxPageItems = 4096;
inline constexpr size_t kMaxScanRecords = 64 * kKiB;
inline constexpr uint32_t kMaxForwardHops = 64;
inline constexpr size_t kMaxChannelOps = 256 * kKiB;
inline constexpr size_t kMaxChannelBytes = 256 * kMiB;
inline constexpr size_t kMaxStreamOps = 16 * kKiB;
inline constexpr size_t kMaxStreamRequestBytes = 64 * kMiB;
inline constexpr size_t kMaxStreamReplyBytes = 16 * kMiB;
inline constexpr size_t kDefaultMaxClients = 16 * kKiB;  // Streams to one server.
inline constexpr size_t kReservedStreams = 1024;         // Beyond those, for servers and admins.

// What a database keeps in its commit log, and in memory, before a checkpoint to LMDB. It takes as
// much again while that runs.
inline constexpr size_t kMaxLogBytes = 8 * kMiB;
inline constexpr size_t kMaxLoggedKeys = 32 * kKiB;
inline constexpr size_t kMaxLeavesAhead = 64;  // Pages that a scan asks the disk for.

// MNodes.
inline constexpr size_t kMaxQueuedMutations = 128 * kKiB;
inline constexpr size_t kMaxMergedMutations = 8 * kKiB;
inline constexpr size_t kMaxTransactionBytes = 64 * kMiB;
inline constexpr size_t kMaxWaitingOps = 256 * kKiB;
inline constexpr size_t kMaxColdReads = 64 * kKiB;  // That wait for the disk.
inline constexpr size_t kDefaultReplicaBytes = 256 * kMiB;
inline constexpr size_t kPrefixCacheEntries = 4096;  // For each thread that walks paths.
inline constexpr size_t kMaxPrefixBytes = 512;
inline constexpr size_t kMaxLoggedInvalidations = 4096;
inline constexpr int kDefaultBusyPercent = 50;
inline constexpr size_t kMaxHolds = 4 * kMiB;
inline constexpr size_t kMaxKnownWriters = 64 * kKiB;
inline constexpr size_t kMaxSnapshots = 8;

// The coordinator.
inline constexpr size_t kMaxCoordinatorWorkers = 256;
inline constexpr size_t kMaxCoordinatorQueue = 16 * kKiB;
inline constexpr size_t kMaxCountedNames = 4096;  // For each group.

// Data nodes.
inline constexpr size_t kMaxBlobsPerFrame = 1024;
inline constexpr size_t kMaxPutFrameBytes = 64 * kMiB;
inline constexpr size_t kDefaultSegmentBytes = 256 * kMiB;
inline constexpr size_t kMaxOpenSegments = 512;
inline constexpr size_t kMaxStoreConnections = 64 * kKiB;
inline constexpr size_t kMaxSharedWindows = 256;
inline constexpr size_t kMaxListedBlobs = 32 * kKiB;
inline constexpr size_t kMaxDamagedBlobs = 1 * kMiB;
inline constexpr size_t kMaxDisks = 256;
inline constexpr size_t kDefaultScrubBytesPerSecond = 16 * kMiB;

// LibFS.
inline constexpr size_t kBatchWindow = 4096;
inline constexpr size_t kRangeWindow = 64 * kKiB;  // Ranges, of at most kBatchWindow files.
inline constexpr size_t kMaxOpenFiles = 64 * kKiB;
// A file takes as many writes between commits as it has extents, within these two.
inline constexpr size_t kMinUncommittedWrites = 1024;
inline constexpr size_t kMaxUncommittedWrites = 64 * kKiB;
inline constexpr std::chrono::seconds kFlushDelay{2};  // From a write to its commit, unasked.
inline constexpr size_t kMaxFlusherThreads = 64;
inline constexpr size_t kMaxFlusherThreadsPerGroup = 8;
inline constexpr size_t kMaxReadAheadBytes = 4 * kMiB;
inline constexpr size_t kMaxWriteBackBytes = 8 * kMiB;  // Twice: one is sent while the other fills.
inline constexpr size_t kMaxAnchors = 4096;  // Directories by which a walk reaches over-long paths.
inline constexpr size_t kMaxIdleConnectionSets = 64;
inline constexpr size_t kMaxSweepFilterBytes = 1 * kGiB;
inline constexpr size_t kMaxSweepThreads = 32;  // MNodes, or data nodes, that gc reads at once.
inline constexpr size_t kMaxAsyncThreads = 8;
inline constexpr size_t kMaxQueuedAsyncCalls = 64 * kKiB;
inline constexpr size_t kMaxMergedAsyncItems = 1024;

// The node cache.
inline constexpr uint64_t kMinNodeCacheBytes = 1 * kMiB;
inline constexpr uint64_t kMaxNodeCacheBytes = uint64_t{1} << 50;
inline constexpr size_t kCacheFillBytes = 8 * kMiB;  // What one read fetches for it at a time.

// The mount.
inline constexpr size_t kDefaultMountBytes = 256 * kMiB;
inline constexpr unsigned kMaxMountThreads = 64;
inline constexpr size_t kMaxMountCallers = 4096;
inline constexpr size_t kMaxLockWaiters = 4096;
inline constexpr size_t kMaxRouteDirectories = kMaxPathBytes;  // Those of two longest paths.
inline constexpr size_t kMaxRouteLinks = 8;
inline constexpr size_t kMaxUnaskedEntries = 16 * kKiB;  // Of a listing, that the kernel caches.

// The S3 gateway.
inline constexpr size_t kMaxGatewayConnections = 1024;
inline constexpr size_t kMaxGatewayStreams = 32;  // Of objects over kGatewayStepBytes.
inline constexpr size_t kGatewayStepBytes = 256 * kKiB;
inline constexpr size_t kMaxXmlBytes = 4 * kMiB;
inline constexpr size_t kMaxObjectKeyBytes = 1024;
inline constexpr size_t kMaxUserMetadataBytes = 2 * kKiB;
inline constexpr size_t kMaxListedKeys = 1000;
inline constexpr uint32_t kMaxParts = 10'000;
inline constexpr uint64_t kMinPartBytes = 5 * kMiB;

// The S3 client.
inline constexpr size_t kUploadPartBytes = 8 * kMiB;  // For objects of over four parts.
inline constexpr size_t kMaxIdleS3Connections = 256;
inline constexpr size_t kMaxS3ReplyBytes = 1 * kGiB;
inline constexpr int kMaxRegionRedirects = 3;
inline constexpr size_t kMaxCredentialBytes = 1 * kMiB;  // Of a token's file, or a helper's output.
inline constexpr std::chrono::seconds kCredentialProcessPatience{60};

// Linked files.
inline constexpr size_t kMaxLinkBytes = 2 * kKiB;
inline constexpr size_t kMaxLinkListBytes = 32 * kMiB;  // Of one file's extents.
inline constexpr int kMaxLinkedPrefixes = 64;
inline constexpr size_t kMaxLinkedBuckets = 64;  // Whose connections a data node keeps.
inline constexpr size_t kMaxLinkRequests = 128;  // Of one data node at a time, as is the next.
inline constexpr size_t kMaxLinkRequestBytes = 256 * kMiB;
inline constexpr size_t kMaxQueuedLinkRequests = 64 * kKiB;
inline constexpr size_t kMaxWarmedLinks = 256 * kKiB;  // That `warm` sorts together.

// The data nodes of a volume on object storage.
inline constexpr size_t kDefaultCacheBytes = 10 * kGiB;
inline constexpr size_t kPackTargetBytes = 32 * kMiB;
inline constexpr size_t kMaxFetchBytes = 64 * kMiB;  // For one frame.
inline constexpr size_t kMaxBucketWorkers = 32;

// Archives.
inline constexpr size_t kArchivePieceBytes = 1 * kMiB;
inline constexpr size_t kArchivePackBytes = 16 * kMiB;
inline constexpr size_t kMaxArchiveDirectories = 16 * kMiB;
inline constexpr size_t kMaxKeysSearchedForArchives = 10'000;
inline constexpr size_t kMaxSharedNames = 4 * kMiB;  // Further hard links get copies.
inline constexpr size_t kMaxJournalBytes = 64 * kMiB;
inline constexpr size_t kArchiveCacheBytes = 128 * kMiB;  // Twice: for tables and for data.
inline constexpr size_t kMaxMoverThreads = 4;

// One writer of a writable archive.
inline constexpr std::chrono::seconds kDefaultWriterLease{5};
inline constexpr std::chrono::seconds kWriterCommitInterval{1};
inline constexpr size_t kMaxUncommittedBytes = 32 * kMiB;  // Past it, changes wait for a commit.
inline constexpr size_t kMaxWriterLogRecords = 256;        // Then comes a checkpoint.
inline constexpr size_t kMaxLedDirectories = 16 * kKiB;    // Past these, the coldest are let go.
inline constexpr size_t kMaxLedInodes = 1 * kMiB;
inline constexpr size_t kMaxNamesInArchiveDirectory = 2 * kMiB;
inline constexpr size_t kMaxPiecesOfFile = 1 * kMiB;
inline constexpr size_t kMaxInlineWriteBytes = 256 * kKiB;  // More gets an object of its own.
inline constexpr size_t kWriteBackObjectBytes = 8 * kMiB;
inline constexpr size_t kMaxWriterDirtyBytes = 256 * kMiB;
inline constexpr size_t kMaxWriterTransfers = 8;
inline constexpr size_t kMaxWriterConnections = 1024;
inline constexpr size_t kMaxWriterMessageBytes = 128 * kMiB;
inline constexpr size_t kMaxRememberedCalls = 16 * kKiB;
inline constexpr size_t kMaxRememberedPaths = 64 * kKiB;  // Twice: for permissions and for leaders.
inline constexpr size_t kMaxUnsyncedInodes = 256 * kKiB;

// Backups in a bucket.
inline constexpr size_t kBackupPackBytes = 16 * kMiB;
inline constexpr size_t kMaxBackupUploads = 4;
inline constexpr uint64_t kMaxBackupNumber = UINT32_MAX;

// Load statistics, traces and pins.
inline constexpr std::chrono::seconds kLoadEpoch{10};
inline constexpr size_t kLoadEpochs = 6;
inline constexpr size_t kMaxLoadSamples = 2048;  // Of one MNode in one epoch.
inline constexpr size_t kMaxTraceBytes = 32 * kMiB;
inline constexpr int kMaxPins = 256;
inline constexpr size_t kMaxPinnedDirectories = 32 * kKiB;
inline constexpr size_t kMaxSurveyedDirectories = 4 * kMiB;

// The policy that the coordinator keeps running.
inline constexpr std::chrono::milliseconds kMinBalanceEpoch{500};
inline constexpr std::chrono::seconds kMaxBalanceEpoch{50};  // An MNode has no older samples.
inline constexpr size_t kMaxRememberedTargets = 2048;        // Names and subtrees that have moved.
inline constexpr size_t kMaxKeptDirectories = 512 * kKiB;    // From one epoch to the next.
inline constexpr size_t kMaxStoredModelBytes = 4 * kMiB;

// Imports and exports move loads of this size, this many at a time. Larger files are streamed.
inline constexpr size_t kMaxLoadBytes = 8 * kMiB;
inline constexpr size_t kMaxLoadsInFlight = 4;
inline constexpr size_t kMaxObjectLoadBytes = 32 * kMiB;  // For a bucket, which is further away.
inline constexpr size_t kMaxTransferRequests = 1024;
inline constexpr size_t kMaxListers = 8;
inline constexpr size_t kMaxListedPages = 256;  // That wait for an import.
inline constexpr size_t kMaxExtractions = 8;
inline constexpr size_t kMaxQueuedWarnings = 4096;

// Times. A receipt must outlive the longest call that could ask for it.
inline constexpr std::chrono::seconds kDefaultTimeout{30};
inline constexpr std::chrono::hours kMaxTimeout{1};
inline constexpr std::chrono::hours kReceiptLifetime{2};
// A connection that has been silent this long, while a call waits, must show that it is alive.
inline constexpr std::chrono::milliseconds kPingDelay{500};
inline constexpr std::chrono::milliseconds kPingPatience{1500};
inline constexpr std::chrono::milliseconds kNextAddressDelay{250};
inline constexpr std::chrono::seconds kFullServerPatience{3};
// Deleted data stays for the reclaim delay, within which a client that has it open says so.
inline constexpr std::chrono::seconds kHoldInterval{1};
inline constexpr std::chrono::seconds kLongestHoldInterval{7};  // For one of many, with no news.
inline constexpr std::chrono::seconds kDefaultReclaimDelay{10};
inline constexpr std::chrono::seconds kHoldLease{60};
inline constexpr std::chrono::seconds kSnapshotLease{60};
inline constexpr std::chrono::seconds kLockLease{15};

inline constexpr std::chrono::milliseconds kDefaultLease{1500};
inline constexpr std::chrono::seconds kDefaultRebuildDelay{30};
inline constexpr std::chrono::seconds kDefaultBalanceInterval{15};
inline constexpr std::chrono::seconds kDefaultSettleTime{10};  // Before primaries move.

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_LIMITS_H_
