#include "kestrelfs/progress.h"
#include "tools/cli/parser/grammar.h"
#include "tools/cli/parser/words.h"

namespace kestrelfs::cli {

namespace {

class FileGrammar : public Grammar {
 public:
  using Grammar::Grammar;

  CLI::App& AddTransfer(const char* name, Command command, const char* summary,
                        std::string_view example, const char* source, const char* destination) {
    CLI::App& app = AddReport(name, command, summary, example);
    AddPath(app, "SRC", source);
    app.add_option("DEST", args_.destination, destination)->type_name("")->required();
    AddProgress(app);
    return app;
  }

  void AddProgress(CLI::App& app) {
    app.add_flag("--progress,!--no-progress", args_.progress,
                 "Show a progress bar. Default: on a terminal");
  }

  void AddJobs(CLI::App& app) {
    AddNumber(app, "--jobs", "N", args_.jobs = kDefaultTransferJobs, 1, kMaxTransferRequests,
              "Requests to a bucket at a time");
  }

  void AddImport() {
    CLI::App& app =
        AddReport("import", ImportTree,
                  "Bring in folders, tars, zips or a bucket's objects; run again to resume",
                  "import --link --extract s3://data/shards /train");
    AddPaths(app,
             "The sources, and then the directory that gets their contents. A source is a local "
             "folder, tar or zip, s3://BUCKET/PREFIX, or - for standard input",
             2);
    app.add_flag("--extract", args_.extract,
                 "Turn each tar or zip among the sources into a directory");
    CLI::Option* const link = app.add_flag(
        "--link", args_.link, "Copy nothing: the data nodes fetch each file when it is first read");
    app.add_flag("--delete", args_.mirror, "Delete what no source has");
    app.add_flag("--dry-run", args_.dry_run, "Change nothing, and list what --delete would delete");
    app.add_option("--encoding", args_.encoding,
                   "Convert an archive's names to UTF-8 from this, such as cp437 or gbk")
        ->type_name("NAME");
    app.add_flag("--compare", args_.compare,
                 "Compare files by their bytes too, not only by size, mode and time, or by ETag")
        ->excludes(link);
    AddJobs(app);
    AddProgress(app);
  }

  void AddTransfers() {
    AddImport();
    CLI::App& outward = AddTransfer(
        "export", ExportTree, "Copy the contents of a directory out, to a folder, tar or bucket",
        "export /train train.tar.zst", "A directory in the cluster",
        "A folder; a name that ends in .tar[.gz|.bz2|.xz|.zst]; s3://BUCKET/PREFIX; or - for "
        "standard output");
    outward.add_flag("--force", args_.force, "Also replace objects to which files may be linked");
    AddJobs(outward);
    CLI::App& archive = AddTransfer(
        "archive", ArchiveTree, "Copy a tree to object storage; run again to send what has changed",
        "archive /train s3://cold/train --verify", "A directory in the cluster",
        "s3://BUCKET/PREFIX, by the usual AWS settings, or file:///FOLDER");
    archive.add_flag("--verify", args_.verify, "Read the archive back, and check it");
    CLI::Option* const remove =
        archive.add_flag("--remove-source", args_.remove_source,
                         "Verify, and delete the files that are unchanged since");
    archive
        .add_flag("--delete", args_.mirror, "Drop from the archive what the source no longer has")
        ->excludes(remove);
    archive.add_flag("--force", args_.force,
                     "Allow another source than the first, or --delete after --remove-source");
    AddNumber(archive, "--lease", "SECONDS", args_.mover_lease_seconds, 0.2, 3600,
              "How long other movers wait if this one dies");
    CLI::App& warm =
        AddReport("warm", Warm, "Fill this machine's cache, or the data nodes' from a bucket",
                  "warm /train --cache-dir /nvme/cache");
    AddPaths(warm, "Paths in the cluster", 1);
    warm.add_option("--cache-dir", args_.node_cache_dir,
                    "The node cache to fill. Default: $KESTRELFS_CACHE_DIR, or none")
        ->type_name("FOLDER");
    warm.add_option("--cache-size", args_.node_cache_bytes,
                    "Its bound, such as 500G. Default: $KESTRELFS_CACHE_SIZE, or as it is")
        ->type_name("SIZE")
        ->transform(CLI::AsSizeValue(/*kb_is_1000=*/false).description(""));
  }

  void AddCopies() {
    CLI::App& copy =
        Add(app_, "cp", Copy, "Copy files; write local:PATH for a path on this machine",
            "cp local:model.pt /checkpoints/");
    AddPaths(copy, "The sources, and then the destination", 2);
    copy.add_flag("-r,-R,--recursive", args_.recursive, "Copy directories and all in them");
    AddPaths(Add(app_, "cat", Concatenate, "Print files", "cat /train/labels.csv"),
             "Paths in the cluster, or URLs in an archive", 1);
  }

  void AddSnapshots() {
    CLI::App& clone = Add(app_, "clone", CloneTree, "Make a writable copy that shares its data",
                          "clone /.snapshots/v1 /train-relabelled");
    AddPath(clone, "SRC", "A file or a directory, which may be in a snapshot");
    clone.add_option("DEST", args_.destination, "A new path")->type_name("")->required();

    CLI::App& family = AddFamily("snapshot", "Keep read-only versions of a tree, in /.snapshots",
                                 "snapshot create /train v1");
    CLI::App& create = Add(family, "create", CreateSnapshot, "Take one, and print its path",
                           "snapshot create /train v1");
    AddPath(create, "PATH", "A directory of yours");
    create.add_option("NAME", args_.destination, "Its name in /.snapshots")
        ->type_name("")
        ->required();
    Add(family, "list", ListSnapshots, "List them, oldest first", "snapshot list")
        .add_flag("--json", args_.json, "Print JSON");
    Add(family, "delete", DeleteSnapshots, "Delete some, and free what only they held",
        "snapshot delete v1")
        .add_option("NAME", args_.paths, "Snapshots")
        ->type_name("")
        ->required();
    CLI::App& diff = Add(family, "diff", DiffSnapshots, "List what was added, removed and changed",
                         "snapshot diff v1 v2");
    AddPath(diff, "NAME", "A snapshot");
    diff.add_option("OTHER", args_.destination, "A later one. Default: what is now at its path")
        ->type_name("");
    diff.add_flag("--json", args_.json, "Print JSON");

    CLI::App& schedule = Add(family, "schedule", ScheduleSnapshots,
                             "Take and prune them regularly, or list the schedules",
                             "snapshot schedule /train --every 1h --keep 24");
    AddPath(schedule, "PATH", "A directory of yours")->required(false);
    AddTime(schedule, "--every", args_.every_seconds, "How often, such as 30m, 1h or 1d", 1);
    schedule.add_option("--keep", args_.keep, "How many of its snapshots to keep")
        ->type_name("N")
        ->check(CLI::Range(size_t{1}, kMaxNamedSnapshots - 1).description(""));
    schedule.add_flag("--off", args_.off, "End the schedule, and leave its snapshots")
        ->excludes("--every")
        ->excludes("--keep");
    schedule.add_flag("--json", args_.json, "Print JSON");
  }

  void AddNames() {
    AddPaths(Add(app_, "mv", MovePath, "Rename, or move into a directory",
                 "mv /incoming/batch7 /train/"),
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

  void AddAttributes() {
    CLI::App& link =
        Add(app_, "ln", MakeLink, "Make hard links or symlinks", "ln -sfn /.snapshots/v2 /latest");
    AddPaths(link, "The targets, and then the new name or a directory", 2);
    link.add_flag("-s,--symbolic", args_.symbolic, "Make symlinks");
    link.add_flag("-f,--force", args_.force, "Replace what has the name, in one step");
    link.add_flag("-n,--no-dereference", args_.no_dereference,
                  "Take a symlink to a directory for a name, and not for that directory");
    CLI::App& mode = Add(app_, "chmod", ChangeMode, "Change modes", "chmod -R go+rX /train");
    mode.add_option("MODE", args_.change, "In octal, or such as u+x,go-w")
        ->type_name("")
        ->required();
    CLI::App& owner = Add(app_, "chown", ChangeOwner, "Change owners", "chown -R 1000:1000 /train");
    owner.add_option("OWNER", args_.change, "USER, USER:GROUP or :GROUP, by name or number")
        ->type_name("")
        ->required();
    owner.add_flag("--no-dereference", args_.no_dereference, "Change a symlink, not its target");
    for (CLI::App* app : {&mode, &owner}) {
      AddPaths(*app, "Paths in the cluster", 1);
      app->add_flag("-R,--recursive", args_.recursive, "Change all that is in directories too");
    }
  }

  void AddSearches() {
    CLI::App& find = AddReport("find", Find, "List the paths in trees that pass all tests",
                               "find /train -name '*.jpg' ! -size +10k");
    AddPaths(find, "Paths in the cluster. Default: /", 0);
    for (const FindTestSpec& test : kFindTests) {
      for (const std::string& name : {std::string(test.name), Cat("not-", test.name)}) {
        CLI::Option& option = *find.add_option("--" + name, args_.tests[name], test.description);
        option.type_name(test.unit)->allow_extra_args(false);
        if (name != test.name) option.group("");
      }
    }
    find.add_option("--maxdepth", args_.max_depth, "Go no deeper; a PATH itself is at 0")
        ->type_name("N");
    find.add_option("--mindepth", args_.min_depth, "List nothing above it")->type_name("N");
    find.add_flag("--print0", args_.null_ended, "End each path with a NUL")->excludes("--json");

    CLI::App& tree = AddReport("tree", ShowTree, "Draw trees", "tree -L 2 /train");
    AddPaths(tree, "Paths in the cluster. Default: /", 0);
    tree.add_option("-L,--level", args_.max_depth, "Go no deeper")->type_name("N");
    tree.add_flag("-d,--directories", args_.directories_only, "Leave the files out");

    CLI::App& du = AddReport("du", DiskUsage, "Sum up the file sizes in trees", "du -d 1 /train");
    AddPaths(du, "Paths in the cluster. Default: /", 0);
    du.add_option("-d,--max-depth", args_.max_depth, "Also show the directories down to this depth")
        ->type_name("N");
    du.add_flag("-s,--summarize")
        ->description("Show only each PATH, as by default")
        ->excludes("-d");
  }

  void AddReports() {
    CLI::App& list = AddReport("ls", List, "List directories", "ls -l /train");
    AddPaths(list, "Paths in the cluster, or URLs in an archive. Default: /", 0);
    list.add_flag("-l,--long", args_.long_listing, "Show modes, owners, sizes and times");
    list.add_flag("-R,--recursive", args_.recursive, "List the whole tree, by full paths");
    CLI::App& stat = AddReport("stat", Stat, "Show attributes", "stat /train");
    AddPaths(stat, "Paths in the cluster", 1);
    stat.add_flag("-L,--dereference", args_.follow, "Follow a symlink");
    AddReport("df", DiskFree, "Show used and free space", "df");
  }
};

}  // namespace

void AddFileCommands(CLI::App& app, Parsed& parsed) {
  FileGrammar grammar(app, parsed);
  grammar.AddTransfers();
  grammar.AddCopies();
  grammar.AddSnapshots();
  grammar.AddNames();
  grammar.AddAttributes();
  grammar.AddReports();
  grammar.AddSearches();
}

}  // namespace kestrelfs::cli
