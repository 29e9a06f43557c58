// fsck, gc, backup and restore.
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <nlohmann/json.hpp>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/s3/object_store.h"
#include "kestrelfs/admin.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

namespace {

Json ProblemsJson(const std::vector<FsckReport::Problem>& problems) {
  Json json = Json::array();
  for (const FsckReport::Problem& problem : problems) {
    Json entry;
    SetBytes(entry, "path", problem.path);
    entry["problem"] = problem.description;
    json.push_back(entry);
  }
  return json;
}

template <typename Report>
std::string CountsText(const Report& report) {
  return Cat(report.directories, " directories, ", report.files, " files, ", report.symlinks,
             " symlinks, ", HumanBytes(report.bytes),
             report.linked_files == 0
                 ? ""
                 : Cat(" (", report.linked_files, " files are linked to a bucket)"),
             report.snapshots == 0 ? "" : Cat("; snapshots: ", report.snapshots));
}

template <typename Report>
Json CountsJson(const Report& report) {
  Json json = {{"directories", report.directories},
               {"files", report.files},
               {"symlinks", report.symlinks},
               {"bytes", report.bytes}};
  if (report.linked_files > 0) json["linked_files"] = report.linked_files;
  if (report.snapshots > 0) json["snapshots"] = report.snapshots;
  return json;
}

absl::Status TellOfBackup(Invocation& invocation, std::string_view verb, const BackupReport& report,
                          std::FILE* out) {
  Json json = CountsJson(report);
  json["unreadable"] = report.unreadable.size();
  if (report.number != 0)
    json.update({{"number", report.number}, {"written_bytes", report.written_bytes}});
  const std::string added = report.number == 0 ? ""
                                               : Cat("; backup ", report.number, " has added ",
                                                     HumanBytes(report.written_bytes));
  std::fputs(
      Cat(invocation.arguments().json ? ToText(json) : Cat(verb, " ", CountsText(report), added),
          "\n")
          .c_str(),
      out);
  for (const std::string& name : report.unreadable)
    invocation.Report(Error(EIO, Cat("the backup lacks a file named ", Quote(name),
                                     ", which was damaged; fsck gives its path")));
  return absl::OkStatus();
}

absl::Status ShowBackups(const Arguments& arguments) {
  KFS_ASSIGN_OR_RETURN(const std::vector<BackupInfo> backups, ListBackups(arguments.paths.front()));
  Json json = Json::array();
  std::vector<std::vector<std::string>> rows = {{"NUMBER", "TIME", "FILES", "BYTES"}};
  for (const BackupInfo& one : backups) {
    json.push_back({{"number", one.number},
                    {"time_ns", one.time_ns},
                    {"files", one.files},
                    {"bytes", one.bytes}});
    rows.push_back({Cat(one.number), TimeText(one.time_ns), Cat(one.files), HumanBytes(one.bytes)});
  }
  arguments.json ? PrintJson(json) : PrintTable(rows);
  return absl::OkStatus();
}

absl::Status ScheduleBackups(Invocation& invocation) {
  const auto seconds = static_cast<int64_t>(invocation.arguments().every_seconds.value_or(0));
  KFS_RETURN_IF_ERROR(Admin(invocation.client()).ScheduleBackups(std::chrono::seconds(seconds)));
  invocation.arguments().json ? PrintJson({{"every_seconds", seconds}})
  : seconds == 0
      ? PrintLine("the bucket gets no more metadata, and what it has goes stale")
      : PrintLine(Cat("the bucket gets the metadata now, and then every ", seconds, " s"));
  return absl::OkStatus();
}

}  // namespace

absl::Status Fsck(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(
      const FsckReport report,
      Admin(invocation.client()).Fsck({.read_data = !arguments.quick, .repair = arguments.repair}));
  const bool complete = report.skipped_stores.empty();
  const bool damaged = std::ranges::any_of(report.problems, &FsckReport::Problem::is_damage);
  const char* const verdict = damaged                               ? "damaged"
                              : complete && report.problems.empty() ? "clean"
                                                                    : "incomplete";
  if (arguments.json) {
    Json json = CountsJson(report);
    json["clean"] = report.problems.empty() && complete;
    json["verdict"] = verdict;
    json["skipped_stores"] = report.skipped_stores;
    json["problems"] = ProblemsJson(report.problems);
    json["repaired"] = ProblemsJson(report.repaired);
    PrintJson(json);
  } else {
    for (const FsckReport::Problem& problem : report.repaired)
      PrintLine(Cat(Quote(problem.path), ": ", problem.description, " (repaired)"));
    for (const FsckReport::Problem& problem : report.problems)
      PrintLine(Cat(Quote(problem.path), ": ", problem.description));
    PrintLine(Cat(verdict, ": ", CountsText(report)));
  }
  for (const uint32_t store : report.skipped_stores)
    invocation.Report(
        Error(EHOSTUNREACH, Cat("data node ", store, " is down, so its copies were not checked")));
  if (report.problems.empty()) return absl::OkStatus();
  if (!damaged) {
    return Error(EHOSTUNREACH, Cat(report.problems.size(),
                                   " files lack copies or are out of reach; "
                                   "start those servers, let the repair finish, and check again"));
  }
  const char* const advice = arguments.repair
                                 ? "a file without a good copy must be written again, or removed"
                                 : "--repair mends what it can";
  return Error(EIO, Cat("problems found: ", report.problems.size(), "; ",
                        complete ? advice : "start the data nodes that are down, and check again"));
}

absl::Status CollectGarbage(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(
      const GcReport report,
      Admin(invocation.client())
          .CollectGarbage({FromSeconds(arguments.grace_seconds), arguments.dry_run}));
  if (arguments.json) {
    PrintJson({{"blobs", report.blobs},
               {"bytes", report.bytes},
               {"young_blobs", report.young_blobs},
               {"young_bytes", report.young_bytes},
               {"skipped_stores", report.skipped_stores}});
  } else {
    PrintLine(Cat(arguments.dry_run ? "would reclaim " : "reclaimed ", report.blobs, " blobs, ",
                  HumanBytes(report.bytes)));
    if (report.young_blobs > 0)
      PrintLine(Cat("kept ", report.young_blobs, " blobs, ", HumanBytes(report.young_bytes),
                    ", that may be in flight; see --grace"));
  }
  for (const uint32_t store : report.skipped_stores)
    invocation.Report(
        Error(EHOSTUNREACH, Cat("data node ", store, " does not answer, and was left out")));
  return absl::OkStatus();
}

absl::Status Backup(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  const bool schedules = arguments.every_seconds || arguments.off;
  if (schedules != arguments.paths.empty())
    return invocation.WrongUsage("give either DEST, or --every or --off");
  if ((arguments.keep || arguments.list) &&
      (schedules || !s3::ObjectStore::IsUrl(arguments.paths.front())))
    return invocation.WrongUsage("--keep and --list are for an s3:// or file:// URL");
  if (schedules) return ScheduleBackups(invocation);
  if (arguments.list) return ShowBackups(arguments);
  const std::string& path = arguments.paths.front();
  if (path == "-" && isatty(STDOUT_FILENO) != 0)
    return invocation.WrongUsage("refusing to write a backup to a terminal");
  const Admin admin(invocation.client());
  KFS_ASSIGN_OR_RETURN(const BackupReport report,
                       arguments.keep ? admin.Backup(path, {arguments.keep}) : admin.Backup(path));
  return TellOfBackup(invocation, "backed up", report, path == "-" ? stderr : stdout);
}

absl::Status Restore(Invocation& invocation) {
  const std::string& path = invocation.arguments().paths.front();
  const bool only_check = invocation.arguments().dry_run;
  const uint64_t number = invocation.arguments().number;
  const bool at_url = s3::ObjectStore::IsUrl(path);
  if (number != 0 && !at_url)
    return invocation.WrongUsage("--number is for an s3:// or file:// URL");
  if (at_url) {
    KFS_ASSIGN_OR_RETURN(const std::vector<BackupInfo> backups, ListBackups(path));
    if (backups.empty())
      return invocation.WrongUsage(
          Cat(Quote(path), " has no backup; restoring from an archive needs a DEST"));
  }
  auto run = [&] {
    if (only_check) return at_url ? VerifyBackup(path, number) : VerifyBackup(path);
    const Admin admin(invocation.client());
    return at_url ? admin.Restore(path, number) : admin.Restore(path);
  };
  KFS_ASSIGN_OR_RETURN(const BackupReport report, run());
  return TellOfBackup(invocation, only_check ? "the backup is whole:" : "restored", report, stdout);
}

}  // namespace kestrelfs::cli
