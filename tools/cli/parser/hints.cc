#include "tools/cli/parser/hints.h"

#include <algorithm>
#include <cstdio>
#include <set>
#include <vector>

#include "absl/strings/str_join.h"
#include "common/base/strings.h"
#include "tools/cli/parser/words.h"

namespace kestrelfs::cli {

namespace {

// How many letters must be added, dropped, changed or swapped with the next.
size_t TypingDistance(std::string_view a, std::string_view b) {
  std::vector<std::vector<size_t>> cost(a.size() + 1, std::vector<size_t>(b.size() + 1));
  for (size_t i = 0; i <= a.size(); ++i) {
    for (size_t j = 0; j <= b.size(); ++j) {
      size_t& best = cost[i][j] = std::max(i, j);
      if (i == 0 || j == 0) continue;
      best = std::min({cost[i - 1][j] + 1, cost[i][j - 1] + 1,
                       cost[i - 1][j - 1] + (a[i - 1] == b[j - 1] ? 0 : 1)});
      if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
        best = std::min(best, cost[i - 2][j - 2] + 1);
    }
  }
  return cost.back().back();
}

std::vector<std::string> CommandsOf(const CLI::App& app) {
  std::vector<std::string> names;
  for (const CLI::App* command : app.get_subcommands([](const CLI::App*) { return true; }))
    names.push_back(command->get_name());
  return names;
}

// As a shell would, but an unfinished quote or word counts too.
std::vector<std::string> SplitLine(std::string_view line) {
  std::vector<std::string> words(1);
  char quote = 0;
  for (size_t i = 0; i < line.size(); ++i) {
    if (line[i] == '\\' && quote != '\'') {
      words.back() += line.substr(std::min(++i, line.size()), 1);
    } else if (quote == 0 ? line[i] == '"' || line[i] == '\'' : line[i] == quote) {
      quote = quote == 0 ? line[i] : '\0';
    } else if (line[i] != ' ' || quote != 0) {
      words.back() += line[i];
    } else if (!words.back().empty()) {
      words.emplace_back();
    }
  }
  return words;
}

// Those commands whose next path is on this machine are left to the shell.
bool TakesClusterPath(const CLI::App& command, size_t earlier_paths) {
  const std::string& name = command.get_name();
  if (name == "import") return earlier_paths > 0;
  if (name == "export" || name == "archive") return earlier_paths == 0;
  const std::set<std::string> others = {"mkdir", "clone", "pin",      "unpin",
                                        "bench", "set",   "schedule", "create"};
  return command.get_option_no_throw("--addr") != nullptr &&
         (command.get_option_no_throw("--no-glob") != nullptr || others.contains(name));
}

}  // namespace

std::optional<std::string> ComplaintOfUnknownCommand(const CLI::App& app) {
  constexpr size_t kLongestGuess = 32;
  const CLI::App* family = &app;
  std::string prefix = "kestrelfs ";
  for (; !family->get_subcommands().empty(); prefix += family->get_name() + ' ')
    family = family->get_subcommands().front();
  const std::vector<std::string> extra = family->remaining();
  if (extra.empty() || extra.front().starts_with('-') || CommandsOf(*family).empty())
    return std::nullopt;
  const std::string typed = extra.front().substr(0, kLongestGuess);
  std::vector<std::string> nearest;
  size_t least = typed.size() < 5 ? 1 : 2;
  for (const std::string& name : CommandsOf(*family)) {
    const size_t distance =
        typed.size() > 2 && name.starts_with(typed) ? 1 : TypingDistance(typed, name);
    if (distance < least) nearest.clear();
    least = std::min(least, distance);
    if (distance == least) nearest.push_back(Cat("'", prefix, name, "'"));
  }
  return Cat("kestrelfs: there is no command ", Quote(extra.front()), "; ",
             nearest.empty() ? Cat("'", prefix, "--help' lists them")
                             : Cat("did you mean ", absl::StrJoin(nearest, " or "), "?"),
             "\n");
}

void CompleteLine(CLI::App& app, std::string_view line, Parsed& parsed) {
  const std::vector<std::string> words = SplitLine(line);
  Arguments& arguments = parsed.arguments;
  CLI::App* command = &app;
  size_t paths = 0;
  for (size_t i = 1; i + 1 < words.size(); ++i) {
    const std::string& word = words[i];
    if (CLI::App* const inner = CommandNamed(*command, word)) {
      command = inner;
    } else if (!word.starts_with('-')) {
      ++paths;
    } else if (const CLI::Option* const option = command->get_option_no_throw(word);
               option != nullptr && option->get_items_expected_max() > 0) {
      if (++i + 1 == words.size()) return;
      if (word == "--addr") arguments.address = words[i];
      if (word == "--token-file") arguments.token_file = words[i];
      if (word == "--tls-ca") arguments.tls_ca = words[i];
    }
  }
  std::vector<std::string> choices = CommandsOf(*command);
  if (words.back().starts_with('-')) {
    for (const CLI::Option* option : command->get_options()) {
      if (option->get_group().empty()) continue;
      for (const std::string& name : option->get_lnames()) choices.push_back("--" + name);
    }
  } else if (choices.empty() && TakesClusterPath(*command, paths)) {
    parsed.command = CompletePath;
    arguments.paths = {words.back()};
  }
  for (const std::string& choice : choices) {
    if (choice.starts_with(words.back())) std::puts(Cat(choice, " ").c_str());
  }
}

}  // namespace kestrelfs::cli
