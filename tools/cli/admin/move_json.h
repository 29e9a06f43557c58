// Moves and activities, as the commands print and read them.
#ifndef KESTRELFS_TOOLS_CLI_ADMIN_MOVE_JSON_H_
#define KESTRELFS_TOOLS_CLI_ADMIN_MOVE_JSON_H_

#include "absl/status/statusor.h"
#include "kestrelfs/balance.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

Json MoveJson(const Move& move);
std::string MoveText(const Move& move);
// A list of moves, or an object that has one under "moves".
absl::StatusOr<std::vector<Move>> ParseMoves(std::string_view text);
Json ActivityJson(const Activity& activity);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_ADMIN_MOVE_JSON_H_
