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
    AddMount();
    AddTransfers();
    AddCopies();
    AddFileCommands();
    AddReports();
    AddExceptions();
    AddBench();
  }

  Parsed Parse(int argc, char** argv) {
    try {
      app_.parse(Shield(argc, argv));
      for (std::string& path : args_.paths) Unshield(path);
      Unshield(args_.destination);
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
    if (command != Serve) AddClientOptions(app);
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

  void AddServe() {
    CLI::App& app =
        Add(app_, "serve", Serve, "Run a whole cluster in this process", "serve ./volume");
    AddPath(app, "DIR", "The folder for all data; made if missing");
    app.add_option("--listen", args_.listen,
                   "A loopback address; port 0 picks a free one. Default: 127.0.0.1:7410")
        ->type_name("HOST:PORT");
    app.add_option("--mnodes", args_.mnodes, "Metadata servers of a new volume. Default: 4")
        ->type_name("N")
        ->check(CLI::Range(1U, kMaxGroups));
    args_.directory_cache_mib = kDefaultReplicaBytes / kMiB;
    app.add_option("--directory-cache", args_.directory_cache_mib,
                   "Each MNode's memory for directories. Default: 256")
        ->type_name("MIB")
        ->check(CLI::Range(1U, 200'000U));
    args_.reclaim_seconds = kDefaultReclaimDelay.count();
    app.add_option("--reclaim-delay", args_.reclaim_seconds,
                   "How long deleted data waits for clients that have it open. Default: 10")
        ->type_name("SECONDS")
        ->check(CLI::Range(2.0, 86400.0).description(":at least 2"));
    app.add_flag("--no-merging", args_.no_merging,
                 "Give each change a commit of its own, to measure what merging is worth");
    app.add_option("--parent", args_.parent_pid, "Stop when this process, the parent, has gone")
        ->type_name("PID");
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
    auto add = [&](const char* name, auto& value, uint64_t least, uint64_t most, const char* what) {
      app.add_option(name, value, Cat(what, ". Default: ", value))
          ->type_name("N")
          ->check(CLI::Range(least, most).description(""));
    };
    add("--files", args_.files, 1, 1'000'000'000, "How many files");
    add("--size", args_.file_kib, 0, 1 << 16, "Their size in KiB");
    add("--threads", args_.threads, 1, 1024, "Threads that make one call for each file");
    add("--batch", args_.batch, 1, 1 << 16, "Files in a batch");
    add("--batch-threads", args_.batch_threads, 1, 1024, "Threads that make batch calls");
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
};  // namespace kestrelfs::cli

}  // namespace

Parsed ParseCommandLine(int argc, char** argv) { return Parser().Parse(argc, argv); }

}  // namespace kestrelfs::cli
