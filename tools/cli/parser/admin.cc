#include "tools/cli/parser/grammar.h"

namespace kestrelfs::cli {

namespace {

class AdminGrammar : public Grammar {
 public:
  using Grammar::Grammar;

  void AddClusterChanges() {
    CLI::App& resize =
        AddReport("resize", Resize, "Add or remove MNode groups", "resize --groups 6");
    AddGroupCount(resize, "--groups,--mnodes,GROUPS", "How many there are to be")->required();
    CLI::App& drain =
        Add(app_, "drain", Drain, "Copy a data node's blobs elsewhere, and remove it", "drain 2");
    AddPath(drain, "STORE", "Its id or address, as status shows them");
    Add(app_, "upgrade", Upgrade, "Use this release's formats for good, once every server runs it",
        "upgrade");
    AddNoWait(resize);
    AddNoWait(drain);
    CLI::App& spread =
        Add(app_, "spread", Spread, "Even out the data nodes, or set how fast a new one is filled",
            "spread --rate 50M");
    AddSize(
        spread, "--rate", args_.bytes_per_second,
        "In a second, for all data nodes together; 0 pauses it. It is remembered. At first: 128M");
    AddNoWait(spread);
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

  void AddUpkeep() {
    AddReport("doctor", Doctor, "Check this machine and its way to the cluster, and say what to do",
              "doctor --addr 192.0.2.1:7410");
    CLI::App& status =
        AddReport("status", ShowStatus, "Show the servers and their counters", "status --watch");
    status.add_flag("-w,--watch", args_.watch, "Show the load, again and again until Ctrl-C");
    AddNumber(status, "--interval", "SECONDS", args_.interval_seconds, 0.05, 3600, "With --watch");
    status.add_option("--count", args_.count, "With --watch, stop after this many")->type_name("N");
    CLI::App& top = AddReport("top", ShowTop,
                              "Show who is loading the cluster, by job, user, client and subtree",
                              "top --count 1");
    top.add_flag("-w,--watch", args_.watch, "Go on until Ctrl-C, as it does on a terminal");
    AddNumber(top, "--interval", "SECONDS", args_.interval_seconds, 0.05, 3600,
              "That each view covers");
    top.add_option("--count", args_.count, "Stop after this many")->type_name("N");
    AddNumber(top, "--top", "N", args_.top, 1, 1'000'000, "Rows of each table");

    CLI::App& fsck =
        AddReport("fsck", Fsck, "Check all metadata and data, while clients go on", "fsck --quick");
    fsck.add_flag("--quick", args_.quick, "Check that the data is there, without reading it");
    fsck.add_flag("--repair", args_.repair, "Mend what can be mended");
    CLI::App& gc = AddReport("gc", CollectGarbage,
                             "Delete the data of writes that were never finished", "gc --grace 1h");
    AddPath(gc, "URL", "A writable archive, in place of the cluster")->required(false);
    AddTime(gc, "--grace", args_.grace_seconds,
            "Spare what is younger, or whose writer was heard from since. Default: 10m");
    gc.add_flag("--dry-run", args_.dry_run, "Only show what it would delete");
    CLI::App& backup =
        AddReport("backup", Backup, "Copy the whole volume as of one moment, while clients go on",
                  "backup s3://safe/volume --keep 7");
    AddPath(backup, "DEST",
            "A local file, or a folder for it; - is standard output; an s3:// or file:// URL gets "
            "only what has changed")
        ->required(false);
    backup.add_option("--keep", args_.keep, "At a URL: then delete all but this many")
        ->type_name("N")
        ->check(CLI::Range(1U, UINT32_MAX).description(""));
    backup.add_flag("--list", args_.list, "Only show the backups at a URL");
    AddTime(backup, "--every", args_.every_seconds,
            "Without DEST: put the metadata into the bucket of the data this often", /*least=*/1);
    backup.add_flag("--off", args_.off, "End that schedule")->excludes("--every");
    CLI::App& restore =
        AddReport("restore", Restore, "Copy from an archive, or fill an empty volume from a backup",
                  "restore s3://cold/train /train");
    AddPath(restore, "SRC",
            "An archive's URL, perhaps with a path in it; or what backup has written, where - is "
            "standard input");
    restore
        .add_option("DEST", args_.destination,
                    "For an archive: a path in the cluster, or local:PATH, which needs none")
        ->type_name("");
    restore.add_flag("--progress,!--no-progress", args_.progress,
                     "Show a progress bar. Default: on a terminal");
    restore.add_option("--number", args_.number, "Of a backup at a URL. Default: the newest")
        ->type_name("N");
    restore.add_flag("--dry-run", args_.dry_run, "Only check the backup; this needs no cluster");
  }

  void AddTokens() {
    CLI::App& token =
        AddFamily("token", "Let users in, and shut them out", "token create --uid 1000 --gid 1000");
    CLI::App& create = Add(token, "create", CreateToken, "Print a new token",
                           "token create --uid 1000 --gid 1000 --read-only --expires 30d");
    create.add_option("--uid", args_.uid, "The user")->type_name("U");
    create.add_option("--gid", args_.gid, "The user's group")->type_name("G");
    create.add_option("--groups", args_.groups, "Further groups, as a comma list")
        ->type_name("IDS")
        ->delimiter(',');
    create.add_flag("--admin", args_.admin,
                    "It may act as any user, as a mount does, and change the cluster");
    create.add_flag("--read-only", args_.read_only, "It may change nothing");
    AddTime(create, "--expires,--ttl", args_.lifetime_seconds,
            "Such as 90s, 12h or 30d. Default: never");
    create
        .add_option("--max-calls", args_.calls_per_second,
                    "In a second, on each server, for all its clients together")
        ->type_name("N")
        ->check(CLI::Range(uint64_t{1}, uint64_t{1} << 40).description(""));
    AddSize(create, "--max-bytes", args_.bytes_per_second,
            "The same for file data, on each data node, such as 200M")
        ->check(CLI::Range(uint64_t{kMiB}, uint64_t{1} << 60).description(""));
    create
        .add_option("-o,--output", args_.destination, "Write it to a file that only you can read")
        ->type_name("FILE");
    CLI::App& show =
        Add(token, "show", ShowToken, "Say what the token on standard input stands for",
            "token show < alice.token");
    CLI::App& revoke = Add(token, "revoke", RevokeToken, "End a token, or all of a user's",
                           "token revoke - < alice.token");
    AddPath(revoke, "ID", "Its id; - reads the token from standard input")->required(false);
    revoke.add_option("--uid", args_.uid, "All tokens that this user has so far")->type_name("U");
    for (CLI::App* app : {&create, &show}) app->add_flag("--json", args_.json, "Print JSON");

    CLI::App& certs =
        Add(app_, "certs", MakeCertificates, "Make a cluster's TLS certificates, or renew them",
            "certs ./tls --host node1 --host 10.0.0.2");
    AddPath(certs, "DIR", "The folder for them; its authority and hosts are kept");
    certs
        .add_option("--host,--hosts", args_.hosts,
                    "A name or address of a server, etcd's too; repeat it, or give a comma list")
        ->type_name("HOST")
        ->delimiter(',')
        ->allow_extra_args(false);
    AddNumber(certs, "--days", "N", args_.days, 1, 10'000,
              "How long the servers' certificate lasts");
  }

  void AddQuotas() {
    CLI::App& quota =
        AddFamily("quota", "Limit what a directory may hold", "quota set /team --bytes 10T");
    CLI::App& set = Add(quota, "set", SetQuota, "Give a directory these limits, and no others",
                        "quota set /team --bytes 500G --files 1000000");
    AddPath(set, "PATH", "A directory in the cluster");
    set.add_option("--bytes", args_.max_bytes,
                   "Of all its files' sizes; K, M, G and T are powers of 1,024")
        ->type_name("SIZE")
        ->transform(CLI::AsSizeValue(/*kb_is_1000=*/false).description(""));
    set.add_option("--files", args_.max_files, "Files, directories and all others below it")
        ->type_name("N")
        ->check(CLI::NonNegativeNumber.description(""));
    AddPath(Add(quota, "remove", RemoveQuota, "Lift a directory's quota", "quota remove /team"),
            "PATH", "A directory in the cluster");
    CLI::App& show =
        Add(quota, "show", ShowQuotas, "Show limits and usage", "quota show /team/alice");
    AddPath(show, "PATH", "Only the quotas that it counts towards")->required(false);
    show.add_flag("--json", args_.json, "Print JSON");
  }
};

}  // namespace

void AddAdminCommands(CLI::App& app, Parsed& parsed) {
  AdminGrammar grammar(app, parsed);
  grammar.AddUpkeep();
  grammar.AddTokens();
  grammar.AddQuotas();
  grammar.AddClusterChanges();
  grammar.AddBench();
}

}  // namespace kestrelfs::cli
