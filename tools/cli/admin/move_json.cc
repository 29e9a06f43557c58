#include "tools/cli/admin/move_json.h"

#include <nlohmann/json.hpp>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::cli {

namespace {

// In the order of Move::Kind.
constexpr std::array<std::string_view, 5> kMoveNames = {"pin", "unpin", "override", "path-walk",
                                                        "hash"};

bool HasGroup(Move::Kind kind) { return kind == Move::Kind::kPin || kind == Move::Kind::kOverride; }
const char* TargetKey(Move::Kind kind) {
  return kind == Move::Kind::kPin || kind == Move::Kind::kUnpin ? "path" : "name";
}

absl::StatusOr<Move> ParseMove(const Json& json) {
  const auto* const name = std::ranges::find(kMoveNames, GetBytes(json, "move").value_or(""));
  if (name == kMoveNames.end())
    return Error(EINVAL, "\"move\" must be pin, unpin, override, path-walk or hash");
  Move move{static_cast<Move::Kind>(name - kMoveNames.begin())};
  KFS_ASSIGN_OR_RETURN(move.target, GetBytes(json, TargetKey(move.kind)));
  if (!HasGroup(move.kind)) return move;
  if (!json.contains("group") || !json["group"].is_number_unsigned() ||
      json["group"].get<uint64_t>() >= kMaxGroups)
    return Error(EINVAL, "\"group\" must be the number of an MNode group");
  move.group = json["group"];
  return move;
}

}  // namespace

Json MoveJson(const Move& move) {
  Json json = {{"move", kMoveNames[static_cast<size_t>(move.kind)]}};
  SetBytes(json, TargetKey(move.kind), move.target);
  if (HasGroup(move.kind)) json["group"] = move.group;
  return json;
}

std::string MoveText(const Move& move) {
  return Cat(kMoveNames[static_cast<size_t>(move.kind)],
             HasGroup(move.kind) ? Cat(" to ", move.group) : "");
}

absl::StatusOr<std::vector<Move>> ParseMoves(std::string_view text) {
  KFS_ASSIGN_OR_RETURN(const Json json, ParseJson(text));
  if (json.contains("changes") && !json["changes"].empty())
    return Error(EINVAL, "it has changes by the count policy, which only 'rebalance' can make");
  const Json& list = json.contains("moves") ? json["moves"] : json;
  if (!list.is_array()) return Error(EINVAL, "it has no list of moves");
  std::vector<Move> moves;
  for (const Json& one : list) {
    absl::StatusOr<Move> move = ParseMove(one);
    KFS_RETURN_IF_ERROR(Annotate(move.status(), Cat("move ", moves.size() + 1)));
    moves.push_back(*std::move(move));
  }
  return moves;
}

Json ActivityJson(const Activity& activity) {
  return {{"reads", activity.reads},
          {"writes", activity.writes},
          {"listings", activity.listings},
          {"busy_seconds", activity.busy_seconds}};
}

}  // namespace kestrelfs::cli
