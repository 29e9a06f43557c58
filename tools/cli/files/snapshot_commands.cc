// clone, and the commands of snapshot.
#include <cmath>
#include <cstdio>
#include <nlohmann/json.hpp>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"
#include "tools/cli/signal_scope.h"

namespace kestrelfs::cli {

namespace {

// In the largest unit that divides it.
std::string PeriodText(std::chrono::seconds period) {
  for (const auto& [unit, seconds] :
       {std::pair("d", 86400), std::pair("h", 3600), std::pair("m", 60)}) {
    if (period.count() % seconds == 0) return Cat(period.count() / seconds, unit);
  }
  return Cat(period.count(), "s");
}

absl::Status ListSchedules(Invocation& invocation) {
  KFS_ASSIGN_OR_RETURN(const std::vector<SnapshotSchedule> schedules,
                       invocation.client().Schedules());
  Json json = Json::array();
  std::vector<std::vector<std::string>> rows = {{"EVERY", "KEEP", "PATH"}};
  for (const auto& [path, every, keep, failure] : schedules) {
    Json& entry = json.emplace_back(Json::object());
    SetBytes(entry, "path", path);
    entry["every_seconds"] = every.count();
    entry["keep"] = keep;
    entry["failure"] = failure.empty() ? Json() : Json(failure);
    rows.push_back(
        {PeriodText(every), Cat(keep),
         Cat(ForDisplay(path), failure.empty() ? "" : Cat(" (failing: ", failure, ")"))});
  }
  invocation.arguments().json ? PrintJson(json) : PrintTable(rows);
  return absl::OkStatus();
}

}  // namespace

absl::Status CloneTree(Invocation& invocation) {
  const SignalScope signals;
  return invocation.client().Clone(invocation.arguments().paths.front(),
                                   invocation.arguments().destination);
}

absl::Status CreateSnapshot(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(const std::string path, invocation.client().Snapshot(arguments.paths.front(),
                                                                            arguments.destination));
  PrintLine(ForDisplay(path));
  return absl::OkStatus();
}

absl::Status DeleteSnapshots(Invocation& invocation) {
  for (const std::string& name : invocation.arguments().paths)
    invocation.Report(invocation.client().DeleteSnapshot(name));
  return absl::OkStatus();
}

absl::Status ListSnapshots(Invocation& invocation) {
  KFS_ASSIGN_OR_RETURN(const std::vector<SnapshotInfo> snapshots, invocation.client().Snapshots());
  Json json = Json::array();
  std::vector<std::vector<std::string>> rows = {{"NAME", "TAKEN", "HELD", "UID", "PATH"}};
  for (const SnapshotInfo& snapshot : snapshots) {
    Json& entry = json.emplace_back(Json::object());
    SetBytes(entry, "name", snapshot.name);
    SetBytes(entry, "path", snapshot.path);
    entry["number"] = snapshot.number;
    entry["time_ns"] = snapshot.time_ns;
    entry["uid"] = snapshot.uid;
    entry["scheduled"] = snapshot.scheduled;
    entry["held_bytes"] = snapshot.held_bytes;
    rows.push_back({ForDisplay(snapshot.name), TimeText(snapshot.time_ns),
                    HumanBytes(snapshot.held_bytes), Cat(snapshot.uid), ForDisplay(snapshot.path)});
  }
  invocation.arguments().json ? PrintJson(json) : PrintTable(rows);
  return absl::OkStatus();
}

// It prints as it goes, since two trees may differ in more than memory holds.
absl::Status DiffSnapshots(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  size_t count = 0;
  auto print = [&](const Difference& difference) {
    const char* const change = difference.kind == Difference::Kind::kAdded     ? "added"
                               : difference.kind == Difference::Kind::kRemoved ? "removed"
                                                                               : "changed";
    if (arguments.json) {
      Json entry = {{"change", change}, {"type", TypeName(difference.type)}};
      SetBytes(entry, "path", difference.path);
      PrintLine(Cat(count++ == 0 ? "[" : ",", ToText(entry)));
    } else {
      PrintLine(
          Cat(change, "\t", ForDisplay(difference.path), S_ISDIR(difference.type) ? "/" : ""));
    }
    return std::ferror(stdout) == 0 ? absl::OkStatus() : Error(EPIPE, "cannot write the output");
  };
  std::optional<std::string_view> other;
  if (!arguments.destination.empty()) other = arguments.destination;
  KFS_RETURN_IF_ERROR(invocation.client().DiffSnapshot(arguments.paths.front(), other, print));
  if (arguments.json) PrintLine(count == 0 ? "[]" : "]");
  return absl::OkStatus();
}

absl::Status ScheduleSnapshots(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  const bool changes = arguments.every_seconds || arguments.keep || arguments.off;
  if (arguments.paths.empty())
    return changes ? invocation.WrongUsage("a schedule needs a PATH") : ListSchedules(invocation);
  if (arguments.off) return invocation.client().EndSchedule(arguments.paths.front());
  if (!arguments.every_seconds || !arguments.keep)
    return invocation.WrongUsage("a schedule needs --every and --keep, or --off");
  return invocation.client().ScheduleSnapshots(
      arguments.paths.front(), std::chrono::seconds(std::llround(*arguments.every_seconds)),
      *arguments.keep);
}

}  // namespace kestrelfs::cli
