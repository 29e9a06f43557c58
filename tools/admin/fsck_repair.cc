#include "common/base/status.h"
#include "common/rules/catalog.h"
#include "common/rules/records.h"
#include "tools/admin/fsck.h"
#include "tools/admin/snapshot.h"

namespace kestrelfs {

namespace {

// What one repair uncovers, the next round finds.
constexpr int kMaxRepairRounds = 8;

absl::Status ApplyFix(const Client& client, const libfs::Context& context, libfs::Fix fix) {
  if (fix.into_lost_and_found) {
    KFS_RETURN_IF_ERROR(client.MakeDirs("/lost+found", 0700));
    KFS_ASSIGN_OR_RETURN(const FileInfo found, client.Lstat("/lost+found"));
    if (!found.is_directory()) return Error(ENOTDIR);
    fix.op.mutable_key()->set_parent(found.inode);
    // No snapshot has it there. The MNode lowers this to the present epoch.
    if ((*context.session())->transport().known_view()->map().format() >= rules::kSharingFormat)
      fix.op.mutable_insert()->set_since(UINT64_MAX);
  }
  const rpc::ViewPtr view = (*context.session())->transport().known_view();
  KFS_RETURN_IF_ERROR(libfs::RunOne(context, [&](libfs::Batch& batch) {
    *batch.AddForGroup(fix.group.value_or(view->Owner(rules::ViewOf(fix.op.key()))))
         .mutable_repair() = fix.op;
  }));
  if (!fix.op.has_drop() && !fix.op.has_drop_damaged()) return absl::OkStatus();
  v1::Op forget;
  *forget.mutable_invalidate()->add_keys() = fix.op.key();
  return libfs::AskCoordinator(context, forget).status();
}

}  // namespace

absl::StatusOr<FsckReport> Admin::Fsck(const FsckOptions& options) const {
  const Client root(context_->As({}));
  std::vector<FsckReport::Problem> repaired;
  for (int round = 0;; ++round) {
    FsckReport report;
    KFS_ASSIGN_OR_RETURN(std::vector<libfs::Finding> findings,
                         libfs::CheckVolume(*context_, options, report));
    bool changed = false;
    for (libfs::Finding& finding : findings) {
      if (options.repair && round < kMaxRepairRounds && !finding.fixes.empty()) {
        // One that fails is reported as a problem.
        finding.repaired = std::ranges::all_of(finding.fixes, [&](const libfs::Fix& fix) {
          return ApplyFix(root, *root.context_, fix).ok();
        });
        changed |= finding.repaired;
      }
      std::vector<FsckReport::Problem>& list = finding.repaired ? repaired : report.problems;
      if (list.size() < FsckReport::kMaxProblems) list.push_back(std::move(finding.problem));
    }
    if (changed) continue;
    report.repaired = std::move(repaired);
    std::ranges::sort(report.problems);
    std::ranges::sort(report.repaired);
    return report;
  }
}

}  // namespace kestrelfs
