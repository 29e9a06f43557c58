#include <map>

#include "common/base/path.h"
#include "common/base/status.h"
#include "common/rules/catalog.h"
#include "common/rules/snapshot_ids.h"
#include "common/rules/usage.h"
#include "kestrelfs/admin.h"
#include "libfs/namespace/anchors.h"
#include "libfs/namespace/path_error.h"
#include "tools/admin/snapshot.h"

namespace kestrelfs {

namespace {

absl::StatusOr<rpc::ViewPtr> FreshView(const libfs::Context& context) {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context.session());
  return session->transport().LatestView();
}

const v1::Quota* QuotaAt(const v1::ClusterMap& map, uint64_t directory) {
  const auto found = std::ranges::find(map.quotas(), directory, &v1::Quota::directory);
  return found == map.quotas().end() ? nullptr : &*found;
}

absl::StatusOr<v1::Quota> StoreQuota(const libfs::Context& context, const v1::Quota& quota) {
  v1::Op op;
  *op.mutable_quota()->mutable_set() = quota;
  KFS_ASSIGN_OR_RETURN(const rpc::ResultPtr result, libfs::AskCoordinator(context, op));
  return result->quota();
}

absl::StatusOr<QuotaStatus> ShowQuota(const libfs::Context& context, uint32_t id) {
  v1::Op op;
  op.mutable_quota()->set_show(id);
  KFS_ASSIGN_OR_RETURN(const rpc::ResultPtr result, libfs::AskCoordinator(context, op));
  const v1::Quota& quota = result->quota();
  QuotaStatus status{.path = quota.path(),
                     .bytes = static_cast<uint64_t>(result->usage().bytes()),
                     .files = static_cast<uint64_t>(result->usage().files())};
  if (quota.has_max_bytes()) status.limits.max_bytes = quota.max_bytes();
  if (quota.has_max_files()) status.limits.max_files = quota.max_files();
  return status;
}

// Gives all in a tree the quota that it should count towards. A directory is marked before it is
// listed, and so passes its mark on to what the listing misses. It serves one Run, on the caller's
// thread, and borrows its arguments.
class QuotaMarker {
 public:
  QuotaMarker(const Client& client, const libfs::Context& context, const v1::ClusterMap& map)
      : client_(client), context_(context), map_(map) {}

  // Again while renames may have slipped something past the walk.
  absl::Status Run(const std::string& top, uint32_t quota) {
    for (int pass = 0; pass < 8 && std::exchange(changed_, false); ++pass) {
      roots_ = {{top, quota}};
      anchors_.emplace(context_, top);
      KFS_ASSIGN_OR_RETURN(const FileInfo info, client_.Stat(top));
      if (info.quota != quota) marks_.emplace_back(JoinPath(top, "."), quota);
      KFS_RETURN_IF_ERROR(Flush());
      KFS_RETURN_IF_ERROR(
          client_.Walk(top,
                       [this](const std::string& directory, std::span<const DirEntry> entries) {
                         return Visit(directory, entries);
                       },
                       {.with_info = true}));
      KFS_RETURN_IF_ERROR(Flush());
    }
    return absl::OkStatus();
  }

 private:
  absl::Status Visit(const std::string& directory, std::span<const DirEntry> entries) {
    const auto root = std::find_if(roots_.rbegin(), roots_.rend(), [&](const auto& one) {
      return JoinPath(directory, "x").starts_with(JoinPath(one.first, ""));
    });
    const uint32_t around = root->second;
    bool urgent = marks_.size() >= kBatchWindow;
    for (const DirEntry& entry : entries) {
      const v1::Quota* const inner = QuotaAt(map_, entry.inode);
      if (inner != nullptr) {
        roots_[JoinPath(directory, entry.name)] = inner->id();
        v1::Quota moved = *inner;
        moved.set_parent(around);
        if (inner->parent() != around) KFS_RETURN_IF_ERROR(StoreQuota(context_, moved).status());
      }
      const uint32_t wanted = inner == nullptr ? around : inner->id();
      if (!entry.info || entry.info->quota == wanted) continue;
      marks_.emplace_back(JoinPath(directory, entry.name), wanted);
      urgent |= S_ISDIR(entry.type);
    }
    return urgent ? Flush() : absl::OkStatus();
  }

  absl::Status Flush() {
    const auto marks = std::exchange(marks_, {});
    changed_ |= !marks.empty();
    std::vector<std::string> paths;
    paths.reserve(marks.size());
    for (const auto& [path, quota] : marks) paths.push_back(path);
    auto mark = [&](v1::Op& op, size_t i) {
      op.mutable_set_attr()->set_no_follow(true);
      op.mutable_set_attr()->set_quota(marks[i].second);
    };
    for (const absl::Status& status : anchors_->RunMany(paths, libfs::Anchors::To::kOwner, mark)) {
      if (ErrorNumber(status) != ENOENT) KFS_RETURN_IF_ERROR(status);
    }
    return absl::OkStatus();
  }

  const Client& client_;
  const libfs::Context& context_;
  const v1::ClusterMap& map_;
  std::map<std::string, uint32_t> roots_;  // By path, so an inner one follows those around it.
  std::vector<std::pair<std::string, uint32_t>> marks_;
  std::optional<libfs::Anchors> anchors_;
  bool changed_ = true;
};

}  // namespace

absl::Status Admin::SetQuota(std::string_view path, const QuotaLimits& limits) const {
  const Client root(context_->As({}));
  KFS_ASSIGN_OR_RETURN(const FileInfo info, Client(context_).Stat(path));
  if (!info.is_directory()) return libfs::About(path, Error(ENOTDIR));
  if (info.inode >= kSnapshotsId) return libfs::About(path, rules::SnapshotsAreReadOnly());
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, FreshView(*context_));
  const v1::Quota* const present = QuotaAt(view->map(), info.inode);
  v1::Quota quota;
  quota.set_directory(info.inode);
  quota.set_parent(present == nullptr ? info.quota : present->parent());
  quota.set_path(libfs::Bounded(path));
  if (limits.max_bytes) quota.set_max_bytes(*limits.max_bytes);
  if (limits.max_files) quota.set_max_files(*limits.max_files);
  KFS_ASSIGN_OR_RETURN(quota, StoreQuota(*context_, quota));
  KFS_RETURN_IF_ERROR(
      QuotaMarker(root, *root.context_, view->map()).Run(std::string(path), quota.id()));
  // Room that was handed out before all was counted comes back.
  return StoreQuota(*context_, quota).status();
}

absl::Status Admin::RemoveQuota(std::string_view path) const {
  const Client root(context_->As({}));
  KFS_ASSIGN_OR_RETURN(const FileInfo info, Client(context_).Stat(path));
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, FreshView(*context_));
  const v1::Quota* const quota = QuotaAt(view->map(), info.inode);
  if (quota == nullptr) return libfs::About(path, Error(ENODATA, "it has no quota of its own"));
  v1::Quota unlimited = *quota;
  unlimited.clear_max_bytes();
  unlimited.clear_max_files();
  KFS_RETURN_IF_ERROR(StoreQuota(*context_, unlimited).status());
  KFS_RETURN_IF_ERROR(
      QuotaMarker(root, *root.context_, view->map()).Run(std::string(path), quota->parent()));
  v1::Op op;
  op.mutable_quota()->set_drop(quota->id());
  return libfs::AskCoordinator(*context_, op).status();
}

absl::StatusOr<std::vector<QuotaStatus>> Admin::QuotasOf(std::string_view path) const {
  KFS_ASSIGN_OR_RETURN(const FileInfo info, Client(context_).Stat(path));
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, FreshView(*context_));
  std::vector<QuotaStatus> quotas;
  for (const v1::Quota* quota = rules::FindQuota(view->map(), info.quota);
       quota != nullptr && std::ssize(quotas) < kMaxQuotas;
       quota = rules::FindQuota(view->map(), quota->parent())) {
    KFS_ASSIGN_OR_RETURN(quotas.emplace_back(), ShowQuota(*context_, quota->id()));
  }
  return quotas;
}

absl::StatusOr<std::vector<QuotaStatus>> Admin::ListQuotas() const {
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, FreshView(*context_));
  std::vector<QuotaStatus> quotas;
  for (const v1::Quota& quota : view->map().quotas()) {
    KFS_ASSIGN_OR_RETURN(quotas.emplace_back(), ShowQuota(*context_, quota.id()));
  }
  std::ranges::sort(quotas, {}, &QuotaStatus::path);
  return quotas;
}

}  // namespace kestrelfs
