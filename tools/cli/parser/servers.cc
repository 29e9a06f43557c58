#include "tools/cli/parser/grammar.h"

namespace kestrelfs::cli {

namespace {

class ServerGrammar : public Grammar {
 public:
  using Grammar::Grammar;

  CLI::App& AddServer(const char* name, Command command, const char* summary,
                      std::string_view example) {
    CLI::App& app = Add(app_, name, command, summary, example);
    AddPath(app, "DIR", "The folder for its data; made if missing");
    app.add_option("--listen", args_.listen,
                   command == Serve
                       ? "Port 0 picks a free one. Default: 127.0.0.1:7410"
                       : "An address that all others can reach; port 0 picks a free one")
        ->type_name("HOST:PORT")
        ->required(command != Serve);
    AddTlsOptions(app);
    app.add_option("--metrics", args_.metrics, "Serve /metrics and /health there")
        ->type_name("HOST:PORT");
    AddNumber(app, "--memory", "MIB", args_.memory_mib = kDefaultServerMemory / kMiB, 1, 1 << 20,
              "For requests and replies in flight");
    if (command != RunStore) {
      AddNumber(app, "--max-clients", "N", args_.max_clients = kDefaultMaxClients, 1, 1 << 20,
                "Client processes that each of its servers takes");
    }
    if (command != Serve) {
      app.add_option(
             "--key-file,--token-file", args_.token_file,
             "The key that init has saved. Default: $KESTRELFS_TOKEN_FILE, or where init saves it")
          ->type_name("FILE");
    }
    app.add_option("--parent", args_.parent_pid, "Stop when this process, the parent, has gone")
        ->type_name("PID");
    if (command != Serve) AddEtcdOptions(app);
    if (command == Serve || command == RunMNode) {
      AddNumber(app, "--directory-cache", "MIB",
                args_.directory_cache_mib = kDefaultReplicaBytes / kMiB, 1, 200'000,
                "Each MNode's memory for directories");
      AddNumber(app, "--reclaim-delay", "SECONDS",
                args_.reclaim_seconds = kDefaultReclaimDelay.count(), 2, 86400,
                "How long deleted data waits for clients that have it open");
    }
    if (command == Serve || command == RunCoordinator) {
      AddNumber(app, "--balance-interval", "SECONDS",
                args_.balance_seconds = kDefaultBalanceInterval.count(), 0, 86400,
                "How often the balancer looks; 0 for never");
    }
    if (command == Serve || command == RunStore) {
      args_.cache_bytes = kDefaultCacheBytes;
      app.add_option("--cache", args_.cache_bytes,
                     "The disk space for linked files and other data in a bucket, such as 500G. "
                     "Default: 10G")
          ->type_name("SIZE")
          ->transform(CLI::AsSizeValue(/*kb_is_1000=*/false).description(""))
          ->check(CLI::Range(uint64_t{kMiB}, uint64_t{1} << 60).description(""));
    }
    if (command == Serve || command == RunMNode)
      app.add_flag("--no-statistics", args_.no_statistics, "Take no samples of the load");
    if (command == RunMNode) {
      app.add_flag("--learner", args_.learner, "Serve reads, but never vote or lead");
      AddNumber(
          app, "--busy-at", "PERCENT", args_.busy_percent = kDefaultBusyPercent, 0, 10'000,
          "From this load on a primary, of one core, clients also read from its other replicas");
    }
    if (command == RunCoordinator || command == RunMNode) {
      AddNumber(app, "--history", "MIB", args_.history_mib = kDefaultHistoryBytes / kMiB, 0, 65536,
                "The log from which a replica catches up without a snapshot");
    }
    return app;
  }

  void AddTlsOptions(CLI::App& app) {
    app.add_option("--tls", args_.tls, "Use TLS, with the folder that 'kestrelfs certs' has made")
        ->type_name("DIR");
    app.add_flag(
        "--insecure", args_.insecure,
        "Allow an address beyond loopback without TLS, where others can read tokens and data");
  }

  void AddEtcdOptions(CLI::App& app) {
    app.add_option("--etcd", args_.etcd, "http[s]://HOST:PORT, or a comma list of them")
        ->type_name("URL")
        ->required();
    app.add_option("--cluster", args_.cluster, "Tells clusters in one etcd apart. Default: default")
        ->type_name("NAME");
  }

  void AddStorage(CLI::App& app) {
    app.add_option("--storage", args_.storage,
                   "Keep a new volume's data in s3://BUCKET/PREFIX, by the usual AWS settings")
        ->type_name("URL")
        ->transform(
            [](const std::string& url) { return url.substr(0, url.find_last_not_of('/') + 1); });
  }

  void AddServe() {
    CLI::App& app =
        AddServer("serve", Serve, "Run a whole cluster in this process", "serve ./volume");
    AddGroupCount(app, "--mnodes", "Metadata servers of a new volume. Default: 4");
    AddStorage(app);
    app.add_flag("--no-merging", args_.no_merging,
                 "Give each change a commit of its own, to measure what merging is worth");
  }

  void AddRoles() {
    CLI::App& init = Add(app_, "init", Init, "Describe a new cluster in etcd",
                         "init --etcd http://127.0.0.1:2379 --groups 4 --replicas 3 --copies 3");
    AddEtcdOptions(init);
    AddTlsOptions(init);
    AddStorage(init);
    init.add_flag("--new-key", args_.new_key,
                  "Replace the saved key; all tokens end once the servers restart with it");
    AddGroupCount(init, "--groups", "MNode groups. Default: 4");
    AddNumber(init, "--replicas", "R", args_.replicas, 1, 7,
              "Of each group, and of the coordinator");
    AddNumber(init, "--copies", "C", args_.copies, 1, kMaxCopies, "Of file data");
    init.get_option("--copies")->excludes("--storage");
    AddNumber(init, "--lease", "SECONDS", args_.lease_seconds = kDefaultLease.count() / 1000.0, 0.2,
              60, "A failover takes under two of these, and under one if the primary was killed");
    AddNumber(init, "--rebuild-delay", "SECONDS",
              args_.rebuild_seconds = kDefaultRebuildDelay.count(), 2, 604'800,
              "How long a data node may be down before its copies are made again");
    AddNumber(init, "--timeout", "SECONDS", args_.timeout_seconds, 0.001, 3600,
              "How long to wait for etcd");
    init.add_option("--from", args_.grow_from,
                    "Take over the volume of a stopped 'kestrelfs serve'")
        ->type_name("DIR");

    AddServer("coord", RunCoordinator, "Run a replica of a cluster's coordinator",
              "coord ./coord --etcd http://127.0.0.1:2379 --listen 127.0.0.1:7410");
    AddServer("mnode", RunMNode, "Run a replica of one of a cluster's MNode groups",
              "mnode ./mnode-0 --etcd http://127.0.0.1:2379 --listen 127.0.0.1:7420 --group 0")
        .add_option("--group", args_.group, "Groups are numbered from 0")
        ->type_name("G")
        ->required()
        ->check(CLI::Range(0U, kMaxGroups - 1));
    CLI::App& store =
        AddServer("store", RunStore, "Run one of a cluster's data nodes",
                  "store ./store --etcd http://127.0.0.1:2379 --listen 127.0.0.1:7411");
    store
        .add_option("--host", args_.host, "Copies go to different hosts. Default: that of --listen")
        ->type_name("NAME");
    AddNumber(store, "--scrub-rate", "MIB", args_.scrub_mib = kDefaultScrubBytesPerSecond / kMiB, 0,
              65536, "What the scrubber reads in a second; 0 for nothing");
  }

  void AddGateway() {
    CLI::App& app =
        Add(app_, "gateway", RunGateway, "Serve S3; buckets are the top-level directories",
            "gateway --listen 127.0.0.1:7480 --keys ./keys.txt");
    app.add_option("--listen", args_.gateway_listen,
                   "Port 0 picks a free one. Default: 127.0.0.1:7480")
        ->type_name("HOST:PORT");
    app.add_option("--keys", args_.keys_file,
                   "Lines of ACCESS_KEY SECRET_KEY [UID GID [GROUP,...]], beside "
                   "$KESTRELFS_S3_ACCESS_KEY and $KESTRELFS_S3_SECRET_KEY")
        ->type_name("FILE");
    AddTime(app, "--upload-expiry", args_.upload_expiry_seconds,
            "Remove a multipart upload that has been idle this long; 0 for never. Default: 7d",
            /*least=*/0);
    AddTlsOptions(app);
    app.add_option("--metrics", args_.metrics, "Serve /metrics and /health there")
        ->type_name("HOST:PORT");
    app.add_option("--parent", args_.parent_pid, "Stop when this process, the parent, has gone")
        ->type_name("PID");
  }

  void AddMount() {
    CLI::App& app =
        Add(app_, "mount", Mount, "Mount the cluster; umount ends it", "mount /mnt/data -o ro");
    AddPath(app, "MOUNTPOINT",
            "A folder on this machine; after an archive's URL, it mounts that read-only")
        ->expected(1, 2)
        ->allow_extra_args(true);
    app.add_flag("--foreground", args_.foreground,
                 "Stay in the foreground, and log to standard error");
    app.add_flag("--shortcut", args_.shortcut,
                 "Resolve a whole path in one request; needs the kernel module");
    app.add_option("-o,--options", args_.mount_options,
                   "A comma list: attr_timeout=S, entry_timeout=S, negative_timeout=S, memory=MIB, "
                   "token_file=FILE, tls_ca=FILE, and flags such as ro")
        ->type_name("LIST")
        ->allow_extra_args(false);
  }
};

}  // namespace

void AddServerCommands(CLI::App& app, Parsed& parsed) {
  ServerGrammar grammar(app, parsed);
  grammar.AddServe();
  grammar.AddRoles();
  grammar.AddMount();
  grammar.AddGateway();
}

}  // namespace kestrelfs::cli
