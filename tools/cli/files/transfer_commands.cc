// import, export, archive and restore.
#include <unistd.h>

#include <array>
#include <cstdio>
#include <nlohmann/json.hpp>

#include "absl/functional/function_ref.h"
#include "absl/strings/str_format.h"
#include "absl/strings/strip.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "frontends/archive/job.h"
#include "kestrelfs/admin.h"
#include "kestrelfs/transfer.h"
#include "tools/cli/commands.h"
#include "tools/cli/files/progress_bar.h"
#include "tools/cli/output.h"
#include "tools/cli/signal_scope.h"

namespace kestrelfs::cli {

namespace {

// What some transfers report beyond their counts.
struct Extras {
  const archive::JobReport* job = nullptr;
  const Json* deleted_paths = nullptr;  // Of an import with --delete. Only a dry run lists any.
};

std::string Summary(const Arguments& arguments, std::string_view verb, const TransferCounts& counts,
                    double seconds, const Extras& extras) {
  const archive::JobReport* const job = extras.job;
  if (arguments.json) {
    Json json = {
        {"files", counts.files}, {"directories", counts.directories}, {"symlinks", counts.symlinks},
        {"bytes", counts.bytes}, {"unchanged", counts.unchanged},     {"skipped", counts.skipped},
        {"seconds", seconds}};
    if (job != nullptr)
      json.update({{"sent_bytes", job->sent_bytes},
                   {"verified", job->verified},
                   {"removed", job->removed},
                   {"requests", job->requests}});
    if (extras.deleted_paths != nullptr) json["deleted"] = counts.deleted;
    if (extras.deleted_paths != nullptr && arguments.dry_run)
      json["would_delete"] = *extras.deleted_paths;
    return json.dump(2);
  }
  std::string line = absl::StrFormat(
      "%s %d files, %d directories and %d symlinks (%s) in %.1f s, %.0f files/s", ToAbsl(verb),
      counts.files, counts.directories, counts.symlinks, HumanBytes(counts.bytes), seconds,
      static_cast<double>(counts.files) / seconds);
  if (counts.unchanged > 0) absl::StrAppend(&line, "; ", counts.unchanged, " were already there");
  if (extras.deleted_paths != nullptr)
    absl::StrAppend(&line, arguments.dry_run ? "; would delete " : "; deleted ", counts.deleted);
  if (job != nullptr && job->verified > 0) absl::StrAppend(&line, "; verified ", job->verified);
  if (job != nullptr && job->removed > 0) absl::StrAppend(&line, "; removed ", job->removed);
  return line;
}

absl::Status RunTransfer(const Arguments& arguments, std::string_view verb, std::FILE* report,
                         TransferOptions& options,
                         absl::FunctionRef<absl::StatusOr<TransferCounts>()> run,
                         const Extras& extras = {}) {
  const SignalScope signals;
  ProgressBar bar;
  if (arguments.progress.value_or(isatty(STDERR_FILENO) != 0))
    options.on_progress = [&](const TransferProgress& progress) { bar.Show(progress); };
  options.on_warning = [&](const std::string& line) {
    bar.EndLine();
    std::fputs(Cat("kestrelfs: ", line, "\n").c_str(), stderr);
  };
  const Instant start = Now();
  const absl::StatusOr<TransferCounts> outcome = run();
  // A run that refuses some entries may still delete others.
  if (!outcome.ok() && extras.deleted_paths != nullptr && !extras.deleted_paths->empty())
    PrintJson({{"would_delete", *extras.deleted_paths}});
  KFS_ASSIGN_OR_RETURN(const TransferCounts counts, outcome);
  bar.EndLine();
  const double seconds = std::chrono::duration<double>(Now() - start).count();
  std::fputs(Cat(Summary(arguments, verb, counts, seconds, extras), "\n").c_str(), report);
  return absl::OkStatus();
}

}  // namespace

absl::Status ImportTree(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  ImportOptions options{.encoding = arguments.encoding,
                        .compare = arguments.compare,
                        .extract = arguments.extract,
                        .link = arguments.link,
                        .mirror = arguments.mirror,
                        .dry_run = arguments.dry_run,
                        .jobs = arguments.jobs};
  Json doomed = Json::array();
  if (arguments.dry_run) {
    options.on_delete = [&](const std::string& path) {
      arguments.json ? doomed.push_back(IsUtf8(path) ? path : Printable(path))
                     : PrintLine(Cat("would delete ", ForDisplay(path)));
    };
  }
  const std::span<const std::string> paths = arguments.paths;
  if (paths.back().starts_with("s3://"))
    return invocation.WrongUsage(
        "the last path is a directory in the cluster; 'export' writes to a bucket");
  const char* const verb = arguments.dry_run ? "would import"
                           : arguments.link  ? "linked"
                                             : "imported";
  return RunTransfer(arguments, verb, stdout, options,
                     [&] {
                       return ImportMany(invocation.client(), paths.first(paths.size() - 1),
                                         paths.back(), options);
                     },
                     {.deleted_paths = arguments.mirror ? &doomed : nullptr});
}

absl::Status ArchiveTree(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  archive::ArchiveOptions options{.verify = arguments.verify,
                                  .remove_source = arguments.remove_source,
                                  .mirror = arguments.mirror,
                                  .force = arguments.force,
                                  .lease = FromSeconds(arguments.mover_lease_seconds)};
  archive::JobReport job;
  return RunTransfer(arguments, "archived", stdout, options,
                     [&]() -> absl::StatusOr<TransferCounts> {
                       KFS_ASSIGN_OR_RETURN(
                           job, archive::ArchiveTree(invocation.client(), arguments.paths.front(),
                                                     arguments.destination, options));
                       return job.counts;
                     },
                     {&job});
}

absl::Status RestoreFromArchive(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  absl::string_view destination = arguments.destination;
  const bool local = absl::ConsumePrefix(&destination, "local:");
  if (destination.empty() || arguments.dry_run)
    return invocation.WrongUsage("restoring from an archive takes a DEST, and no --dry-run");
  KFS_ASSIGN_OR_RETURN(
      const std::unique_ptr<Client> client,
      local ? nullptr : Client::Connect(arguments.address, ClientOptionsFrom(arguments)));
  TransferOptions options;
  archive::JobReport job;
  return RunTransfer(arguments, "restored", stdout, options,
                     [&]() -> absl::StatusOr<TransferCounts> {
                       KFS_ASSIGN_OR_RETURN(
                           job, archive::RestoreTree(arguments.paths.front(), client.get(),
                                                     std::string(destination), options));
                       return job.counts;
                     },
                     {&job});
}

absl::Status Warm(Invocation& invocation) {
  const Admin admin(invocation.client());
  TreeSize total;
  for (const std::string& path : invocation.arguments().paths) {
    KFS_ASSIGN_OR_RETURN(const TreeSize warmed, admin.Warm(path));
    total.files += warmed.files;
    total.bytes += warmed.bytes;
  }
  KFS_ASSIGN_OR_RETURN(const ClusterStatus status, admin.Status());
  const std::optional<uint64_t> node_room = admin.NodeCacheRoom();
  invocation.arguments().json
      ? PrintJson({{"files", total.files}, {"bytes", total.bytes}})
      : PrintLine(status.storage.empty() && !node_room && total.files == 0
                      ? "the volume has no bucket and no file there is linked, so its data is on "
                        "the data nodes already"
                      : Cat("warmed ", total.files, " files, ", HumanBytes(total.bytes)));
  uint64_t room = 0;
  for (const StoreStatus& store : status.stores) room += store.cache_limit;
  if (total.bytes > node_room.value_or(room))
    std::fputs(Cat("kestrelfs: the caches hold only ", HumanBytes(node_room.value_or(room)),
                   node_room ? "; see --cache-size\n" : "; see --cache\n")
                   .c_str(),
               stderr);
  return absl::OkStatus();
}

absl::Status ExportTree(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  BucketExportOptions options{.force = arguments.force, .jobs = arguments.jobs};
  std::FILE* const report = arguments.destination == "-" ? stderr : stdout;
  return RunTransfer(arguments, "exported", report, options, [&] {
    const std::string& source = arguments.paths.front();
    return arguments.destination.starts_with("s3://")
               ? ExportToBucket(invocation.client(), source, arguments.destination, options)
               : Export(invocation.client(), source, arguments.destination, options);
  });
}

}  // namespace kestrelfs::cli
