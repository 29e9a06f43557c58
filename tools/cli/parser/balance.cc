#include "tools/cli/parser/grammar.h"

namespace kestrelfs::cli {

namespace {

class BalanceGrammar : public Grammar {
 public:
  using Grammar::Grammar;

  void AddRebalance() {
    CLI::App& app = AddReport("rebalance", Rebalance, "Even out the MNodes' inodes and their load",
                              "rebalance --policy cost --dry-run");
    app.add_option("--policy", args_.policy,
                   "count for inodes, or cost or learned for the recent load. Default: count, and "
                   "then cost")
        ->type_name("NAME")
        ->check(CLI::IsMember({"count", "cost", "learned"}).description(""));
    app.add_option(
           "--auto", args_.auto_policy,
           "Keep count, cost or learned running in the cluster, in each epoch; off ends that")
        ->type_name("NAME")
        ->check(CLI::IsMember({"count", "cost", "learned", "off"}).description(""));
    AddTime(app, "--every", args_.every_seconds, "With --auto: the epoch. Default: 10s");
    app.add_option("--epsilon", args_.epsilon,
                   "No group may have over 1/n + E of the inodes. Default: the last given, or 0.01")
        ->type_name("E")
        ->check(CLI::Range(1e-6, 1.0).description(""));
    app.add_option("--model", args_.model,
                   "For learned. Default: the last that 'python -m kestrelfs.learn' has saved")
        ->type_name("FILE");
    app.add_flag("--dry-run", args_.dry_run, "Only show what it would change, and why");
    AddNoWait(app);
  }

  void AddMoves() {
    CLI::App& pin = Add(app_, "pin", Pin, "Keep a subtree's metadata on one MNode group",
                        "pin /jobs/7 --group 2");
    pin.add_option("--group", args_.group, "Default: the one with the fewest inodes")
        ->type_name("G");
    CLI::App& unpin = Add(app_, "unpin", Unpin, "Spread a pinned subtree again", "unpin /jobs/7");
    for (CLI::App* app : {&pin, &unpin}) AddPath(*app, "PATH", "A directory in the cluster");
    CLI::App& migrate =
        Add(app_, "migrate", Migrate, "Make the moves that a policy of your own has planned",
            "migrate plan.json");
    AddPath(migrate, "FILE", "As 'rebalance --dry-run --json' prints them; - is standard input");
    for (CLI::App* app : {&pin, &unpin, &migrate}) AddNoWait(*app);
  }

  void AddExceptions() {
    CLI::App& exception = AddFamily("exception", "Change where the files of one name are kept",
                                    "exception add Makefile");
    CLI::App& add = Add(exception, "add", AddException,
                        "Spread a frequent name over all MNodes (path-walk), or put it on one",
                        "exception add Makefile");
    AddPath(add, "NAME", "A file name");
    add.add_option("--group", args_.group, "Put all such files on this MNode group (override)")
        ->type_name("G");
    AddPath(Add(exception, "remove", RemoveException, "Go back to placing a name by its hash",
                "exception remove Makefile"),
            "NAME", "A file name");
  }

  void AddLoad() {
    CLI::App& app = AddReport("load", ShowLoad, "Show the last minute's busiest subtrees and names",
                              "load --top 20");
    AddNumber(app, "--top", "N", args_.top, 1, 10'000, "How many of each");
    app.add_flag("--reset", args_.reset, "Then forget the load so far");
  }

  void AddTraces() {
    CLI::App& trace = AddFamily("trace", "Record the metadata operations, and replay them",
                                "trace record job.trace --for 10m");
    CLI::App& record =
        Add(trace, "record", RecordTrace, "Write all clients' operations to a file, until Ctrl-C",
            "trace record job.trace /jobs --for 10m");
    CLI::App& replay = Add(trace, "replay", ReplayTrace,
                           "Repeat a trace on empty files, as fast as one caller can",
                           "trace replay job.trace /replay");
    for (CLI::App* app : {&record, &replay}) {
      AddPath(*app, "FILE", "A local file");
      app->add_flag("--json", args_.json, "Print JSON");
    }
    record.add_option("PATH", args_.destination, "Only those below this directory. Default: /")
        ->type_name("");
    AddTime(record, "--for", args_.record_seconds, "Stop after this long, such as 90s or 10m");
    replay.add_option("DEST", args_.destination, "A new directory, or that of an earlier replay")
        ->type_name("")
        ->required();
    replay.add_option("--skip", args_.skip, "Leave out the first N operations")
        ->type_name("N")
        ->check(CLI::NonNegativeNumber.description(""));
    replay
        .add_option("--count", args_.count,
                    "Stop after N; 0 only makes the files that it starts from")
        ->type_name("N")
        ->check(CLI::NonNegativeNumber.description(""));
  }
};

}  // namespace

void AddBalanceCommands(CLI::App& app, Parsed& parsed) {
  BalanceGrammar grammar(app, parsed);
  grammar.AddRebalance();
  grammar.AddMoves();
  grammar.AddExceptions();
  grammar.AddLoad();
  grammar.AddTraces();
}

}  // namespace kestrelfs::cli
