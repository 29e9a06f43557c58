// The words of a command line, on their way to CLI11 and back.
#ifndef KESTRELFS_TOOLS_CLI_PARSER_WORDS_H_
#define KESTRELFS_TOOLS_CLI_PARSER_WORDS_H_

#include <CLI/CLI.hpp>
#include <array>
#include <span>
#include <string>
#include <vector>

#include "tools/cli/arguments.h"

namespace kestrelfs::cli {

struct FindTestSpec {
  const char* name;
  const char* unit;
  const char* description;
};

inline constexpr std::array<FindTestSpec, 10> kFindTests = {{
    {"name", "PATTERN", "Its name matches. One dash will do for a test, and ! turns it round"},
    {"iname", "PATTERN", "The same, in either case"},
    {"path", "PATTERN", "Its whole path matches"},
    {"type", "f|d|l", "It is a file, a directory or a symlink"},
    {"size", "[+-]N[ckMG]", "It has more, fewer or just that many units, rounded up"},
    {"mtime", "[+-]DAYS", "It was last written that many whole days ago"},
    {"mmin", "[+-]MINUTES", "The same, in minutes"},
    {"newer", "PATH", "It was written later than that"},
    {"user", "USER", "Its owner"},
    {"group", "GROUP", "Its group"},
}};

// Null if there is none.
CLI::App* CommandNamed(CLI::App& parent, const std::string& name);

// What `app` must parse for these arguments, last first.
std::vector<std::string> EscapeWords(CLI::App& app, std::span<char*> arguments);
void UnescapeWords(Arguments& arguments);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_PARSER_WORDS_H_
