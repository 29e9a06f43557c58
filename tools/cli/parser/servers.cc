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
    app.add_option("--advertise", args_.advertise,
                   "Where all others reach it, if not at --listen, as behind NAT")
        ->type_name("HOST[:PORT]");
    if (command == Serve || command == RunStore) AddDisks(app);
    if (command == RunCoordinator) {
      AddNumber(app, "--settle-time", "SECONDS", args_.settle_seconds = kDefaultSettleTime.count(),
                0, 86400,
                "How long all replicas must be in sync before primaries spread out; 0 for never");
    }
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

  void AddDisks(CLI::App& app) {
    app.add_option("--disk", args_.disks,
                   "A folder for file data, on a disk of its own; repeat it for each")
        ->type_name("DIR")
        ->allow_extra_args(false);
  }

  void AddTiming(CLI::App& app) {
    AddNumber(app, "--lease", "SECONDS", args_.lease_seconds = kDefaultLease.count() / 1000.0, 0.2,
              60, "A failover takes under two of these, and under one if the primary was killed");
    AddNumber(app, "--rebuild-delay", "SECONDS",
              args_.rebuild_seconds = kDefaultRebuildDelay.count(), 2, 604'800,
              "How long a data node may be down before its copies are made again");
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
    app.add_flag_callback(
           "--recover", [&args = args_] { args.recover = args.recover.value_or(""); },
           "Bring back the volume whose metadata a schedule has put there; its old servers must be "
           "gone")
        ->needs("--storage");
    app.add_option("--recover-volume", args_.recover, "The same, for one of several volumes")
        ->type_name("ID")
        ->needs("--storage");
  }

  void AddServe() {
    CLI::App& app =
        AddServer("serve", Serve, "Run a whole cluster in this process", "serve ./volume");
    AddGroupCount(app, "--mnodes", "Metadata servers of a new volume. Default: 4");
    AddStorage(app);
    app.add_flag("--no-merging", args_.no_merging,
                 "Give each change a commit of its own, to measure what merging is worth");
    app.add_flag("--no-prefix-cache", args_.no_prefix_cache,
                 "Walk every path from the root, to measure what the prefix cache is worth");
    app.add_flag("--exclusive-parents", args_.exclusive_parents,
                 "Let the coordinator change one name of a directory at a time, to measure what "
                 "delta records are worth");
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
    AddTiming(init);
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
        .add_option("--host", args_.host,
                    "Copies go to different hosts. Default: the one that it advertises")
        ->type_name("NAME");
    AddNumber(store, "--scrub-rate", "MIB", args_.scrub_mib = kDefaultScrubBytesPerSecond / kMiB, 0,
              65536, "What the scrubber reads in a second; 0 for nothing");
  }

  CLI::App& AddForFile(CLI::App& family, const char* name, Command command, const char* summary,
                       std::string_view example) {
    CLI::App& app = Add(family, name, command, summary, example);
    app.add_option("FILE", args_.cluster_file, "The cluster file")->type_name("")->required();
    if (command == AddMachine || command == RemoveMachine)
      app.add_option("HOST", args_.host, "The machine's name or address")
          ->type_name("")
          ->required();
    if (command != CreateCluster && command != AddMachine)
      AddNumber(app, "--timeout", "SECONDS", args_.timeout_seconds, 0.001, 3600,
                "How long to wait for an answer");
    return app;
  }

  void AddCluster() {
    CLI::App& family =
        *app_.add_subcommand("cluster", "Describe a cluster in one file, and change its machines");
    family.footer("Example: kestrelfs cluster create team.json --hosts a,b,c")
        ->require_subcommand(1);
    CLI::App& create = AddForFile(family, "create", CreateCluster, "Write a new cluster's file",
                                  "cluster create team.json --hosts 192.0.2.1,192.0.2.2,192.0.2.3");
    create.add_option("--hosts", args_.hosts, "The machines' names or addresses, as a comma list")
        ->type_name("HOSTS")
        ->delimiter(',')
        ->allow_extra_args(false)
        ->required();
    AddNumber(create, "--port", "P", args_.port, 1, UINT16_MAX,
              "The first of each machine's ports");
    AddGroupCount(create, "--groups", "MNode groups. Default: one for each machine, from 3 to 16");
    create
        .add_option("--replicas", args_.cluster_replicas,
                    "Of the metadata and of etcd. Default: 3, or 1 below three machines")
        ->type_name("R")
        ->check(CLI::Range(1, 7).description(""));
    create
        .add_option("--copies", args_.cluster_copies,
                    "Of file data. Default: 3, or one for each machine")
        ->type_name("C")
        ->check(CLI::Range(1, kMaxCopies).description(""));
    AddStorage(create);
    create.get_option("--copies")->excludes("--storage");
    AddTiming(create);
    create.add_flag("--insecure", args_.insecure,
                    "Use no TLS, so that the network can read and change all");
    AddForFile(family, "add", AddMachine, "Let a further machine run a node",
               "cluster add team.json 192.0.2.4");
    AddForFile(family, "remove", RemoveMachine,
               "Move a machine's data and roles to the others, alive or dead",
               "cluster remove team.json 192.0.2.1");
    AddGroupCount(AddForFile(family, "resize", ResizeCluster,
                             "Add or remove MNode groups, with their servers",
                             "cluster resize team.json --groups 6"),
                  "--groups", "How many there are to be")
        ->required();
    CLI::App& show =
        AddForFile(family, "show", ShowCluster, "Show the machines, their roles and their ports",
                   "cluster show team.json");
    show.add_flag("--json", args_.json, "Print JSON");
    show.add_flag("--targets", args_.targets,
                  "Print the addresses of the metrics, for Prometheus's file_sd_configs");
  }

  void AddNode() {
    CLI::App& app =
        Add(app_, "node", RunNode, "Run all of one machine's servers of a cluster",
            "node ./data --cluster-file team.json --host 192.0.2.1 --disk /mnt/a --disk /mnt/b");
    AddPath(app, "DIR",
            "The folder for its metadata, and without --disk its file data; made if missing");
    app.add_option("--cluster-file", args_.cluster_file,
                   "What 'kestrelfs cluster create' has written")
        ->type_name("FILE")
        ->required();
    app.add_option("--host", args_.host, "This machine, as that file names it")
        ->type_name("H")
        ->required();
    app.add_option("--listen", args_.node_listen,
                   "The address to listen on, if not the host's, as behind NAT")
        ->type_name("IP");
    AddDisks(app);
    app.add_option("--parent", args_.parent_pid, "Stop when this process, the parent, has gone")
        ->type_name("PID");
    for (const char* name : {"--memory", "--max-clients", "--directory-cache", "--reclaim-delay",
                             "--balance-interval", "--settle-time", "--cache", "--scrub-rate"}) {
      app.add_option_function<std::string>(
             name,
             [name, &args = args_](const std::string& value) { args.role_options[name] = value; },
             "As for coord, mnode and store")
          ->type_name("VALUE");
    }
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
    AddPath(
        app, "MOUNTPOINT",
        "A folder on this machine; after an archive's URL, it mounts that, for writing with -o rw")
        ->expected(1, 2)
        ->allow_extra_args(true);
    app.add_flag("--foreground", args_.foreground,
                 "Stay in the foreground, and log to standard error");
    app.add_flag("--shortcut", args_.shortcut,
                 "Resolve a whole path in one request; needs the kernel module");
    app.add_option("-o,--options", args_.mount_options,
                   "A comma list: attr_timeout=S, entry_timeout=S, negative_timeout=S, memory=MIB, "
                   "token_file=FILE, tls_ca=FILE, and flags such as ro. For an archive with rw: "
                   "listen=HOST:PORT, advertise=HOST[:PORT], lease=S")
        ->type_name("LIST")
        ->allow_extra_args(false);
  }
};

}  // namespace

void AddServerCommands(CLI::App& app, Parsed& parsed) {
  ServerGrammar grammar(app, parsed);
  grammar.AddServe();
  grammar.AddCluster();
  grammar.AddNode();
  grammar.AddRoles();
  grammar.AddMount();
  grammar.AddGateway();
}

}  // namespace kestrelfs::cli
