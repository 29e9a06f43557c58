// Help for whoever is typing a command: completion, and what a mistyped one may have meant.
#ifndef KESTRELFS_TOOLS_CLI_PARSER_HINTS_H_
#define KESTRELFS_TOOLS_CLI_PARSER_HINTS_H_

#include <CLI/CLI.hpp>
#include <optional>
#include <string>
#include <string_view>

#include "tools/cli/parser.h"

namespace kestrelfs::cli {

// For an `app` that has failed to parse: the complaint, if that was for a word that is no command.
std::optional<std::string> ComplaintOfUnknownCommand(const CLI::App& app);

// Prints what the last word of `line` may become. For a path in the cluster, it leaves that to the
// command that it puts into `parsed`.
void CompleteLine(CLI::App& app, std::string_view line, Parsed& parsed);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_PARSER_HINTS_H_
