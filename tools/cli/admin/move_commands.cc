// pin, unpin and migrate. The cluster goes on with each if the command is interrupted.
#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/cli/admin/follow.h"
#include "tools/cli/admin/move_json.h"
#include "tools/cli/admin/status_report.h"

namespace kestrelfs::cli {

namespace {

absl::Status MakeMoves(const Invocation& invocation, std::span<const Move> moves, bool by_policy) {
  KFS_RETURN_IF_ERROR(Admin(invocation.client()).StartMoves(moves, by_policy));
  return Follow(invocation, MigrationText);
}

}  // namespace

absl::Status Pin(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  uint32_t group = arguments.group.value_or(0);
  if (!arguments.group) {
    KFS_ASSIGN_OR_RETURN(const ClusterStatus status, Admin(invocation.client()).Status());
    group = std::ranges::min_element(status.mnodes, {}, &MNodeStatus::inodes)->group;
  }
  return MakeMoves(invocation, std::array{Move{Move::Kind::kPin, arguments.paths.front(), group}},
                   /*by_policy=*/false);
}

absl::Status Unpin(Invocation& invocation) {
  return MakeMoves(invocation,
                   std::array{Move{Move::Kind::kUnpin, invocation.arguments().paths.front()}},
                   /*by_policy=*/false);
}

absl::Status Migrate(Invocation& invocation) {
  const std::string& file = invocation.arguments().paths.front();
  KFS_ASSIGN_OR_RETURN(const std::string text,
                       ReadSmallFile(file == "-" ? "/dev/stdin" : file, 16 * kMiB));
  const absl::StatusOr<std::vector<Move>> moves = ParseMoves(text);
  KFS_RETURN_IF_ERROR(Annotate(moves.status(), Quote(file)));
  return MakeMoves(invocation, *moves, /*by_policy=*/true);
}

}  // namespace kestrelfs::cli
