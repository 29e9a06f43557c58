#include "cli/parser.h"

#include <CLI/CLI.hpp>
#include <span>
#include <utility>

#include "common/limits.h"
#include "common/strings.h"
#include "common/version.h"

namespace kestrelfs::cli {

namespace {

// CLI11 would read the path "[a,b]" as the two paths a and b, and mishandles "--" after a first
// path. A leading NUL, which no real argument can have, makes it take a word as it is.
std::vector<std::string> Shield(int argc, char** argv) {
  std::vector<std::string> words;
  // This is how mount(8) calls it for an fstab entry: the address, the mount point and the options.
  if (argc > 2 && std::string_view(argv[1]).starts_with("kestrelfs://"))
    words = {"mount", "--addr"};
  bool literal = false;
  for (const std::string_view word : std::span(argv, argc).subspan(1)) {
    if (word == "--" && !std::exchange(literal, true)) continue;
    const bool shield = literal || (word.starts_with('[') && word.ends_with(']'));
    words.push_back(Cat(std::string(shield ? 1 : 0, '\0'), word));
  }
  return {words.rbegin(), words.rend()};  // As CLI11 wants them.
}

void Unshield(std::string& word) {
  if (word.starts_with('\0')) word.erase(0, 1);
}

class Parser {
 public:
  Parser() {
    app_.set_version_flag("--version", Cat("kestrelfs ", kVersion));
    app_.footer("Example: kestrelfs import --help");
    app_.require_subcommand(0, 1);
    AddClientOptions(app_);
    AddServe();
    AddRoles();
    AddMount();
    AddTransfers();
    AddCopies();
    AddFileCommands();
    AddReports();
    AddClusterChanges();
    AddExceptions();
    AddBench();
  }

  Parsed Parse(int argc, char** argv) {
    try {
      app_.parse(Shield(argc, argv));
      for (std::string& path : args_.paths) Unshield(path);
      Unshield(args_.destination);
      Unshield(args_.grow_from);
      if (parsed_.command == nullptr) throw CLI::RequiredError("A command");
    } catch (const CLI::ParseError& error) {
      parsed_.command = nullptr;
      parsed_.exit_status = app_.exit(error) == 0 ? 0 : kWrongUsage;
    }
    return parsed_;
  }

 private:
  void AddClientOptions(CLI::App& app) {
    app.add_option("--addr", args_.address,
                   "The cluster. Default: $KESTRELFS_ADDR, or 127.0.0.1:7410")
        ->type_name("HOST:PORT");
    app.add_option("--timeout", args_.timeout_seconds,
                   "Give up after this long without progress. Default: 30")
        ->type_name("SECONDS")
        ->check(CLI::Range(0.001, 3600.0).description(""));
  }

  CLI::App& Add(CLI::App& parent, const char* name, Command command, const char* summary,
                std::string_view example) {
    CLI::App& app = *parent.add_subcommand(name, summary);
    app.footer(Cat("Example: kestrelfs ", example));
    app.callback([this, command] { parsed_.command = command; });
    if (!IsServer(command) && command != Init) AddClientOptions(app);
    return app;
  }

  CLI::App& AddReport(const char* name, Command command, const char* summary,
                      std::string_view example) {
    CLI::App& app = Add(app_, name, command, summary, example);
    app.add_flag("--json", args_.json, "Print JSON");
    return app;
  }

  CLI::Option* AddPath(CLI::App& app, const char* name, const char* description) {
    return app.add_option(name, args_.paths, description)
        ->type_name("")
        ->required()
        ->expected(1)
        ->allow_extra_args(false);
  }

  void AddPaths(CLI::App& app, const char* description, int least) {
    app.add_option("PATH", args_.paths, description)
        ->type_name("")
        ->required(least > 0)
        ->expected(std::max(least, 1), -1);
  }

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
    app.add_flag("--insecure", args_.insecure,
                 "Allow an address beyond loopback. Whoever reaches it can act as root");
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
    if (command == RunCoordinator || command == RunMNode) {
      AddNumber(app, "--history", "MIB", args_.history_mib = kDefaultHistoryBytes / kMiB, 0, 65536,
                "The log from which a replica catches up without a snapshot");
    }
    return app;
  }

  // The value that it has is the default.
  template <typename Number>
  void AddNumber(CLI::App& app, const char* name, const char* unit, Number& value,
                 std::type_identity_t<Number> least, std::type_identity_t<Number> most,
                 const char* what) {
    app.add_option(name, value, Cat(what, ". Default: ", value))
        ->type_name(unit)
        ->check(CLI::Range(least, most).description(""));
  }

  void AddEtcdOptions(CLI::App& app) {
    app.add_option("--etcd", args_.etcd, "http://HOST:PORT, or a comma list of them")
        ->type_name("URL")
        ->required();
    app.add_option("--cluster", args_.cluster, "Tells clusters in one etcd apart. Default: default")
        ->type_name("NAME");
  }

  CLI::Option* AddGroupCount(CLI::App& app, const char* names, const char* description) {
    return app.add_option(names, args_.mnodes, description)
        ->type_name("N")
        ->check(CLI::Range(1U, kMaxGroups));
  }

  void AddServe() {
    CLI::App& app =
        AddServer("serve", Serve, "Run a whole cluster in this process", "serve ./volume");
    AddGroupCount(app, "--mnodes", "Metadata servers of a new volume. Default: 4");
    app.add_flag("--no-merging", args_.no_merging,
                 "Give each change a commit of its own, to measure what merging is worth");
  }

  void AddRoles() {
    CLI::App& init = Add(app_, "init", Init, "Describe a new cluster in etcd",
                         "init --etcd http://127.0.0.1:2379 --groups 4 --replicas 3 --copies 3");
    AddEtcdOptions(init);
    AddGroupCount(init, "--groups", "MNode groups. Default: 4");
    AddNumber(init, "--replicas", "R", args_.replicas, 1, 7,
              "Of each group, and of the coordinator");
    AddNumber(init, "--copies", "C", args_.copies, 1, kMaxCopies, "Of file data");
    AddNumber(init, "--lease", "SECONDS", args_.lease_seconds = kDefaultLease.count() / 1000.0, 0.2,
              60, "A primary's lease; a failover takes about twice as long");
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

  void AddClusterChanges() {
    CLI::App& resize =
        AddReport("resize", Resize, "Add or remove MNode groups", "resize --groups 6");
    AddGroupCount(resize, "--groups,--mnodes,GROUPS", "How many there are to be")->required();
    CLI::App& rebalance =
        AddReport("rebalance", Rebalance, "Even out the MNodes' shares of the inodes",
                  "rebalance --epsilon 0.005 --dry-run");
    rebalance.add_option("--policy", args_.policy, "What to even out. Default: count")
        ->type_name("NAME")
        ->check(CLI::IsMember({"count"}));
    rebalance
        .add_option(
            "--epsilon", args_.epsilon,
            "No group may have over 1/n + E of the inodes. Default: the last given, or 0.01")
        ->type_name("E")
        ->check(CLI::Range(1e-6, 1.0).description(""));
    rebalance.add_flag("--dry-run", args_.dry_run, "Only show what it would change");
    CLI::App& drain =
        Add(app_, "drain", Drain, "Copy a data node's blobs elsewhere, and remove it", "drain 2");
    AddPath(drain, "STORE", "Its id or address, as status shows them");
    for (CLI::App* app : {&resize, &rebalance, &drain})
      app->add_flag_callback(
          "--no-wait", [this] { args_.wait = false; }, "Return once it has started");
  }

  void AddMount() {
    CLI::App& app =
        Add(app_, "mount", Mount, "Mount the cluster; umount ends it", "mount /mnt/data -o ro");
    AddPath(app, "MOUNTPOINT", "A folder on this machine");
    app.add_flag("--foreground", args_.foreground,
                 "Stay in the foreground, and log to standard error");
    app.add_flag("--shortcut", args_.shortcut,
                 "Resolve a whole path in one request; needs the kernel module");
    app.add_option("-o,--options", args_.mount_options,
                   "A comma list: attr_timeout=S, entry_timeout=S, negative_timeout=S, memory=MIB, "
                   "and flags such as ro")
        ->type_name("LIST")
        ->allow_extra_args(false);
  }

  CLI::App& AddTransfer(const char* name, Command command, const char* summary,
                        std::string_view example, const char* source, const char* destination) {
    CLI::App& app = AddReport(name, command, summary, example);
    AddPath(app, "SRC", source);
    app.add_option("DEST", args_.destination, destination)->type_name("")->required();
    app.add_flag("--progress,!--no-progress", args_.progress,
                 "Show a progress bar. Default: on a terminal");
    return app;
  }

  void AddTransfers() {
    CLI::App& inward = AddTransfer(
        "import", ImportTree, "Copy the contents of a folder, tar or zip in; run again to resume",
        "import images.tar.gz /train", "A local folder, tar or zip; - is standard input",
        "The directory that gets its contents");
    inward
        .add_option("--encoding", args_.encoding,
                    "Convert an archive's names to UTF-8 from this, such as cp437 or gbk")
        ->type_name("NAME");
    inward.add_flag("--compare", args_.compare,
                    "Compare a folder's files by their bytes too, not only by size, mode and time");
    AddTransfer("export", ExportTree, "Copy the contents of a directory out, to a folder or tar",
                "export /train train.tar.zst", "A directory in the cluster",
                "A folder; a name that ends in .tar[.gz|.bz2|.xz|.zst]; or - for standard output");
  }

  void AddCopies() {
    CLI::App& copy =
        Add(app_, "cp", Copy, "Copy files; write local:PATH for a file on this machine",
            "cp local:model.pt /checkpoints/");
    AddPaths(copy, "The sources, and then the destination", 2);
    copy.add_flag("-r,-R,--recursive", args_.recursive, "Copy directories within the cluster");
    AddPaths(Add(app_, "cat", Concatenate, "Print files", "cat /train/labels.csv"),
             "Paths in the cluster", 1);
  }  // namespace

  void AddFileCommands() {
    AddPaths(
        Add(app_, "mv", Move, "Rename, or move into a directory", "mv /incoming/batch7 /train/"),
        "The sources, and then the destination", 2);
    CLI::App& remove = Add(app_, "rm", Remove, "Remove files", "rm -r /scratch");
    AddPaths(remove, "Paths in the cluster", 1);
    remove.add_flag("-r,-R,--recursive", args_.recursive, "Remove directories and all in them");
    remove.add_flag("-f,--force", args_.force, "Ignore what does not exist");
    CLI::App& mkdir =
        Add(app_, "mkdir", MakeDirectory, "Make directories", "mkdir -p /data/2026/raw");
    AddPaths(mkdir, "Paths in the cluster", 1);
    mkdir.add_flag("-p,--parents", args_.parents, "Make missing parents, and accept what exists");
  }

  void AddReports() {
    CLI::App& list = AddReport("ls", List, "List directories", "ls -l /train");
    AddPaths(list, "Paths in the cluster. Default: /", 0);
    list.add_flag("-l,--long", args_.long_listing, "Show modes, owners, sizes and times");
    list.add_flag("-R,--recursive", args_.recursive, "List the whole tree, by full paths");
    CLI::App& stat = AddReport("stat", Stat, "Show attributes", "stat /train");
    AddPaths(stat, "Paths in the cluster", 1);
    stat.add_flag("-L,--dereference", args_.follow, "Follow a symlink");
    AddPaths(AddReport("du", DiskUsage, "Sum up the file sizes in trees", "du /train"),
             "Paths in the cluster. Default: /", 0);
    AddReport("df", DiskFree, "Show used and free space", "df");
    AddReport("status", ShowStatus, "Show the servers and their counters", "status --json");
    AddReport("fsck", Fsck, "Check all metadata and data", "fsck --quick")
        .add_flag("--quick", args_.quick, "Check that the data is there, without reading it");
  }

  void AddBench() {
    CLI::App& app = AddReport("bench", Bench, "Measure the cluster, in a scratch directory",
                              "bench --files 50000 --size 4");
    AddPath(app, "DIR", "Where to make the scratch directory. Default: /")->required(false);
    AddNumber(app, "--files", "N", args_.files, 1, 1'000'000'000, "How many files");
    AddNumber(app, "--size", "N", args_.file_kib, 0, 1 << 16, "Their size in KiB");
    AddNumber(app, "--threads", "N", args_.threads, 1, 1024,
              "Threads that make one call for each file");
    AddNumber(app, "--batch", "N", args_.batch, 1, 1 << 16, "Files in a batch");
    AddNumber(app, "--batch-threads", "N", args_.batch_threads, 1, 1024,
              "Threads that make batch calls");
  }

  void AddExceptions() {
    CLI::App& exception =
        *app_.add_subcommand("exception", "Change where the files of one name are kept");
    exception.footer("Example: kestrelfs exception add Makefile");
    exception.require_subcommand(1);
    AddClientOptions(exception);
    CLI::App& add = Add(exception, "add", AddException,
                        "Spread a frequent name over all MNodes (path-walk), or pin it to one",
                        "exception add Makefile");
    AddPath(add, "NAME", "A file name");
    add.add_option("--group", args_.group, "Put all such files on this MNode group (override)")
        ->type_name("G");
    AddPath(Add(exception, "remove", RemoveException, "Go back to placing a name by its hash",
                "exception remove Makefile"),
            "NAME", "A file name");
  }

  CLI::App app_{"KestrelFS, a file system for deep-learning pipelines", "kestrelfs"};
  Parsed parsed_;
  Arguments& args_ = parsed_.arguments;
};

}  // namespace

Parsed ParseCommandLine(int argc, char** argv) { return Parser().Parse(argc, argv); }

}  // namespace kestrelfs::cli
