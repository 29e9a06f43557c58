#ifndef KESTRELFS_TOOLS_CLI_PARSER_GRAMMAR_H_
#define KESTRELFS_TOOLS_CLI_PARSER_GRAMMAR_H_

#include <CLI/CLI.hpp>
#include <map>

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "tools/cli/parser.h"

namespace kestrelfs::cli {

// The parts that commands are described with. Each subject derives its own. What it adds to `app`
// refers to `parsed` and not to the grammar, so only `parsed` must last until the parsing is over.
class Grammar {
 public:
  Grammar(CLI::App& app, Parsed& parsed) : app_(app), parsed_(parsed), args_(parsed.arguments) {}

  void AddClientOptions(CLI::App& app) {
    app.add_option("--addr", args_.address,
                   "The cluster. Default: $KESTRELFS_ADDR, or 127.0.0.1:7410")
        ->type_name("HOST:PORT");
    app.add_option("--token-file", args_.token_file,
                   "Default: $KESTRELFS_TOKEN, $KESTRELFS_TOKEN_FILE, or this account's saved key")
        ->type_name("FILE");
    app.add_option("--tls-ca", args_.tls_ca,
                   "Trust this authority. Default: $KESTRELFS_TLS_CA, or the token's")
        ->type_name("FILE");
    app.add_option("--timeout", args_.timeout_seconds,
                   "Give up after this long without progress. Default: 30")
        ->type_name("SECONDS")
        ->check(CLI::Range(0.001, 3600.0).description(""));
  }

  CLI::App& Add(CLI::App& parent, const char* name, Command command, const char* summary,
                std::string_view example) {
    CLI::App& app = *parent.add_subcommand(name, summary);
    app.footer(Cat("Example: kestrelfs ", example));
    app.callback([&parsed = parsed_, command] { parsed.command = command; });
    if (!IsServer(command) && !UsesClusterFile(command) && command != Init &&
        command != MakeCertificates && command != ShowToken && command != PrintCompletionScript)
      AddClientOptions(app);
    if (TakesPatterns(command))
      app.add_flag("--no-glob", args_.no_glob, "Take no path for a pattern");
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

  // The value that it has is the default.
  template <typename Number>
  void AddNumber(CLI::App& app, const char* name, const char* unit, Number& value,
                 std::type_identity_t<Number> least, std::type_identity_t<Number> most,
                 const char* what) {
    app.add_option(name, value, Cat(what, ". Default: ", value))
        ->type_name(unit)
        ->check(CLI::Range(least, most).description(""));
  }

  CLI::Option* AddGroupCount(CLI::App& app, const char* names, const char* description) {
    return app.add_option(names, args_.mnodes, description)
        ->type_name("N")
        ->check(CLI::Range(1U, kMaxGroups));
  }

  // A command that only has commands of its own.
  CLI::App& AddFamily(const char* name, const char* summary, std::string_view example) {
    CLI::App& app = *app_.add_subcommand(name, summary);
    app.footer(Cat("Example: kestrelfs ", example));
    app.require_subcommand(1);
    AddClientOptions(app);
    return app;
  }

  void AddNoWait(CLI::App& app) {
    app.add_flag_callback(
        "--no-wait", [&args = args_] { args.wait = false; }, "Return once it has started");
  }

  // Seconds, or with a unit.
  template <typename Seconds>
  void AddTime(CLI::App& app, const char* names, Seconds& value, const char* description,
               double least = 0.001) {
    const std::map<std::string, double> units = {{"s", 1}, {"m", 60}, {"h", 3600}, {"d", 86400}};
    app.add_option(names, value, description)
        ->type_name("TIME")
        ->transform(CLI::AsNumberWithUnit(units).description(""))
        ->check(CLI::Range(least, 3e9).description(""));
  }

  template <typename Bytes>
  CLI::Option* AddSize(CLI::App& app, const char* names, Bytes& value, const char* description) {
    return app.add_option(names, value, description)
        ->type_name("SIZE")
        ->transform(CLI::AsSizeValue(/*kb_is_1000=*/false).description(""));
  }

 protected:
  CLI::App& app_;
  Parsed& parsed_;
  Arguments& args_;
};

void AddServerCommands(CLI::App& app, Parsed& parsed);
void AddFileCommands(CLI::App& app, Parsed& parsed);
void AddAdminCommands(CLI::App& app, Parsed& parsed);
void AddBalanceCommands(CLI::App& app, Parsed& parsed);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_PARSER_GRAMMAR_H_
