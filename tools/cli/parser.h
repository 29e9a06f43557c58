#ifndef KESTRELFS_TOOLS_CLI_PARSER_H_
#define KESTRELFS_TOOLS_CLI_PARSER_H_

#include "tools/cli/arguments.h"
#include "tools/cli/commands.h"

namespace kestrelfs::cli {

inline constexpr int kWrongUsage = 2;

struct Parsed {
  // Null if the program should just exit: it has printed help, or a complaint about its usage.
  Command command = nullptr;
  int exit_status = 0;
  Arguments arguments;
};

Parsed ParseCommandLine(int argc, char** argv);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_PARSER_H_
