// fsck, gc, backup and restore.
#include <unistd.h>

#include <cstdio>
#include <nlohmann/json.hpp>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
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
  std::fputs(
      Cat(invocation.arguments().json ? ToText(json) : Cat(verb, " ", CountsText(report)), "\n")
          .c_str(),
      out);
  for (const std::string& name : report.unreadable)
    invocation.Report(Error(EIO, Cat("the backup lacks a file named ", Quote(name),
                                     ", which was damaged; fsck gives its path")));
  return absl::OkStatus();
}

}  // namespace

absl::Status Fsck(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(
      const FsckReport report,
      Admin(invocation.client()).Fsck({.read_data = !arguments.quick, .repair = arguments.repair}));
  const bool complete = report.skipped_stores.empty();
  if (arguments.json) {
    Json json = CountsJson(report);
    json["clean"] = report.problems.empty() && complete;
    json["skipped_stores"] = report.skipped_stores;
    json["problems"] = ProblemsJson(report.problems);
    json["repaired"] = ProblemsJson(report.repaired);
    PrintJson(json);
  } else {
    for (const FsckReport::Problem& problem : report.repaired)
      PrintLine(Cat(Quote(problem.path), ": ", problem.description, " (repaired)"));
    for (const FsckReport::Problem& problem : report.problems)
      PrintLine(Cat(Quote(problem.path), ": ", problem.description));
    const char* const undamaged = complete ? "clean: " : "incomplete: ";
    PrintLine(Cat(report.problems.empty() ? undamaged : "damaged: ", CountsText(report)));
  }
  for (const uint32_t store : report.skipped_stores)
    invocation.Report(
        Error(EHOSTUNREACH, Cat("data node ", store, " is down, so its copies were not checked")));
  if (report.problems.empty()) return absl::OkStatus();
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
  const std::string& path = invocation.arguments().paths.front();
  if (path == "-" && isatty(STDOUT_FILENO) != 0)
    return invocation.WrongUsage("refusing to write a backup to a terminal");
  KFS_ASSIGN_OR_RETURN(const BackupReport report, Admin(invocation.client()).Backup(path));
  return TellOfBackup(invocation, "backed up", report, path == "-" ? stderr : stdout);
}

absl::Status Restore(Invocation& invocation) {
  const std::string& path = invocation.arguments().paths.front();
  const bool only_check = invocation.arguments().dry_run;
  KFS_ASSIGN_OR_RETURN(const BackupReport report,
                       only_check ? VerifyBackup(path) : Admin(invocation.client()).Restore(path));
  return TellOfBackup(invocation, only_check ? "the backup is whole:" : "restored", report, stdout);
}

}  // namespace kestrelfs::cli
