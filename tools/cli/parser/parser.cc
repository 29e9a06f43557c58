#include "tools/cli/parser.h"

#include <CLI/CLI.hpp>
#include <cstdlib>
#include <set>
#include <span>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "common/base/strings.h"
#include "common/base/version.h"
#include "common/security/token.h"
#include "tools/cli/parser/grammar.h"
#include "tools/cli/parser/hints.h"
#include "tools/cli/parser/words.h"

namespace kestrelfs::cli {

namespace {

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

// What is before the cursor, as the shell tells it.
std::string LineToComplete() {
  const char* const line = std::getenv("COMP_LINE");
  const char* const point = std::getenv("COMP_POINT");
  size_t letters = 0;
  if (line == nullptr || point == nullptr || !absl::SimpleAtoi(point, &letters)) return "";
  // The shell counts in the letters of UTF-8.
  std::string before;
  for (const char byte : std::string_view(line)) {
    if ((byte & 0xc0) != 0x80 && letters-- == 0) break;
    before += byte;
  }
  return before;
}

}  // namespace

Parsed ParseCommandLine(int argc, char** argv) {
  Parsed parsed;
  CLI::App app("KestrelFS, a file system for deep-learning pipelines", "kestrelfs");
  app.set_version_flag("--version", Cat("kestrelfs ", kVersion));
  app.footer("Example: kestrelfs import --help");
  app.require_subcommand(0, 1);
  app.failure_message([](const CLI::App* failed, const CLI::Error& error) {
    return security::WithoutSecrets(
        ComplaintOfUnknownCommand(*failed).value_or(CLI::FailureMessage::simple(failed, error)));
  });
  Grammar(app, parsed).AddClientOptions(app);
  for (const auto add : {AddServerCommands, AddFileCommands, AddAdminCommands, AddBalanceCommands})
    add(app, parsed);
  Grammar(app, parsed)
      .Add(app, "completion", PrintCompletionScript, "Print what makes a shell complete commands",
           "completion bash >> ~/.bashrc")
      .add_option("SHELL", parsed.arguments.change, "bash or zsh")
      ->type_name("")
      ->required()
      ->check(CLI::IsMember({"bash", "zsh"}).description(""));
  MakeNumbersDecimal(app);
  if (argc > 1 && std::string_view(argv[1]) == "__complete") {
    CompleteLine(app, LineToComplete(), parsed);
    return parsed;
  }
  try {
    app.parse(EscapeWords(app, std::span(argv, argc).subspan(1)));
    UnescapeWords(parsed.arguments);
    if (parsed.command == nullptr) throw CLI::RequiredError("A command");
  } catch (const CLI::ParseError& error) {
    parsed.command = nullptr;
    parsed.exit_status = app.exit(error) == 0 ? 0 : kWrongUsage;
  }
  return parsed;
}

}  // namespace kestrelfs::cli
