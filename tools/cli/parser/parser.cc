#include "tools/cli/parser.h"

#include <CLI/CLI.hpp>
#include <set>
#include <span>
#include <utility>

#include "absl/strings/ascii.h"
#include "common/base/strings.h"
#include "common/base/version.h"
#include "common/security/token.h"
#include "tools/cli/parser/grammar.h"

namespace kestrelfs::cli {

namespace {

// CLI11 would read the path "[a,b]" as the two paths a and b, and mishandles "--" after a first
// path. A leading NUL, which no real argument can have, makes it take a word as it is.
std::vector<std::string> EscapeWords(int argc, char** argv) {
  std::vector<std::string> words;
  // This is how mount(8) calls it for an fstab entry: the address, the mount point and the options.
  if (argc > 2 && std::string_view(argv[1]).starts_with("kestrelfs://"))
    words = {"mount", "--addr"};
  bool literal = false;
  for (const std::string_view word : std::span(argv, argc).subspan(1)) {
    if (word == "--" && !std::exchange(literal, true)) continue;
    const bool escape = literal || (word.starts_with('[') && word.ends_with(']'));
    words.push_back(Cat(std::string(escape ? 1 : 0, '\0'), word));
  }
  return {words.rbegin(), words.rend()};  // As CLI11 wants them.
}

void Unescape(std::string& word) {
  if (word.starts_with('\0')) word.erase(0, 1);
}

std::string WithoutLeadingZeros(std::string number) {
  while (number.size() > 1 && number[0] == '0' && absl::ascii_isdigit(number[1]))
    number.erase(0, 1);
  return number;
}

// CLI11 would read 010 as eight.
void MakeNumbersDecimal(CLI::App& app) {
  static const std::set<std::string> kUnits = {"C",   "G", "IDS",     "MIB",  "N",
                                               "PID", "R", "SECONDS", "SIZE", "U"};
  for (CLI::Option* option : app.get_options()) {
    const std::string type = option->get_type_name();
    if (kUnits.contains(type.substr(0, type.find(':')))) option->transform(WithoutLeadingZeros);
  }
  for (CLI::App* command : app.get_subcommands([](CLI::App*) { return true; }))
    MakeNumbersDecimal(*command);
}

}  // namespace

Parsed ParseCommandLine(int argc, char** argv) {
  Parsed parsed;
  CLI::App app("KestrelFS, a file system for deep-learning pipelines", "kestrelfs");
  app.set_version_flag("--version", Cat("kestrelfs ", kVersion));
  app.footer("Example: kestrelfs import --help");
  app.require_subcommand(0, 1);
  app.failure_message([](const CLI::App* failed, const CLI::Error& error) {
    return security::WithoutSecrets(CLI::FailureMessage::simple(failed, error));
  });
  Grammar(app, parsed).AddClientOptions(app);
  for (const auto add : {AddServerCommands, AddFileCommands, AddAdminCommands, AddBalanceCommands})
    add(app, parsed);
  MakeNumbersDecimal(app);
  try {
    app.parse(EscapeWords(argc, argv));
    for (std::string& path : parsed.arguments.paths) Unescape(path);
    Unescape(parsed.arguments.destination);
    Unescape(parsed.arguments.grow_from);
    if (parsed.command == nullptr) throw CLI::RequiredError("A command");
  } catch (const CLI::ParseError& error) {
    parsed.command = nullptr;
    parsed.exit_status = app.exit(error) == 0 ? 0 : kWrongUsage;
  }
  return parsed;
}

}  // namespace kestrelfs::cli
