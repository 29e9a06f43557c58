// Admin::StartMoves.
#include "tools/admin/moves.h"

#include <set>

#include "common/base/strings.h"
#include "common/rules/catalog.h"
#include "common/rules/snapshot_ids.h"
#include "kestrelfs/admin.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/path_error.h"
#include "tools/balance/directory_tree.h"

namespace kestrelfs {

namespace {

const google::protobuf::RepeatedPtrField<v1::Pin>& ComingPins(const v1::ClusterMap& map) {
  return map.has_migration() ? map.migration().pins() : map.pins();
}

// Sets the pin's path and lineage.
absl::Status FindPinned(const libfs::Context& context, std::string_view path, v1::Pin& pin) {
  KFS_RETURN_IF_ERROR(libfs::About(path, CheckPath(path)));
  std::vector<std::string_view> names;
  for (; !LastName(path).empty(); path = ParentPath(path)) names.push_back(LastName(path));
  pin.set_path("/");
  libfs::Batch batch(context);
  for (auto name = names.rbegin(); name != names.rend(); ++name) {
    if (*name == ".") continue;
    pin.set_path(JoinPath(pin.path(), *name));
    batch.Add(pin.path()).mutable_stat()->set_no_follow(true);
  }
  batch.Run();
  pin.add_lineage(kRootId);
  for (size_t i = 0; i < batch.size(); ++i) {
    KFS_RETURN_IF_ERROR(batch.status(i));
    const v1::Inode& inode = batch.result(i)->inode();
    if (S_ISLNK(inode.mode()) || LastName(batch.op(i).path()) == "..")
      return libfs::About(batch.op(i).path(),
                          Error(EINVAL, "a pin needs a path without symlinks and '..'"));
    if (!S_ISDIR(inode.mode())) return libfs::About(batch.op(i).path(), Error(ENOTDIR));
    if (inode.id() >= kSnapshotsId) return libfs::About(pin.path(), rules::SnapshotsAreReadOnly());
    pin.add_lineage(inode.id());
  }
  return absl::OkStatus();
}

absl::Status AddUnpin(const libfs::Context& context, const v1::ClusterMap& map,
                      std::string_view path, v1::MigrateOp& op) {
  v1::Pin named;
  KFS_RETURN_IF_ERROR(FindPinned(context, path, named));
  for (const v1::Pin& pin : ComingPins(map)) {
    if (*pin.lineage().rbegin() != *named.lineage().rbegin()) continue;
    op.add_unpins(pin.number());
    return absl::OkStatus();
  }
  return libfs::About(path, Error(ENOENT, "it is not pinned"));
}

// The pins inside it keep their directories.
absl::Status ListPinned(const libfs::Context& context, const std::set<uint64_t>& tops,
                        v1::Pin& pin) {
  KFS_ASSIGN_OR_RETURN(const libfs::DirectoryTree tree,
                       libfs::DirectoryTree::Scan(context, pin.path(), *pin.lineage().rbegin(),
                                                  kMaxPinnedDirectories,
                                                  [&](uint64_t id) { return tops.contains(id); }));
  if (!tree.whole())
    return libfs::About(pin.path(), Error(EFBIG, Cat("a pin may start with ", kMaxPinnedDirectories,
                                                     " directories at most")));
  for (const libfs::DirectoryTree::Directory& directory : tree.directories())
    pin.add_directories(directory.id);
  return absl::OkStatus();
}

void AddRedirection(const Move& move, v1::MigrateOp& op) {
  v1::Exception& exception = *op.add_exceptions();
  exception.set_name(libfs::Bounded(move.target));
  if (move.kind == Move::Kind::kPathWalk) exception.set_kind(v1::Exception::PATH_WALK);
  if (move.kind != Move::Kind::kOverride) return;
  exception.set_kind(v1::Exception::OVERRIDE);
  exception.set_group(move.group);
}

}  // namespace

absl::StatusOr<v1::MigrateOp> libfs::MigrateOpFor(const Context& root, std::span<const Move> moves,
                                                  bool by_policy) {
  KFS_ASSIGN_OR_RETURN(Session * session, root.session());
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, session->transport().LatestView());
  v1::MigrateOp op;
  op.set_by_policy(by_policy);
  for (const Move& move : moves) {
    if (move.kind == Move::Kind::kPin) {
      v1::Pin& pin = *op.add_pins();
      pin.set_group(move.group);
      KFS_RETURN_IF_ERROR(FindPinned(root, move.target, pin));
    } else if (move.kind == Move::Kind::kUnpin) {
      KFS_RETURN_IF_ERROR(AddUnpin(root, view->map(), move.target, op));
    } else {
      AddRedirection(move, op);
    }
  }
  std::set<uint64_t> tops;
  for (const v1::Pin& pin : op.pins()) tops.insert(*pin.lineage().rbegin());
  for (const v1::Pin& pin : ComingPins(view->map())) {
    if (std::ranges::count(op.unpins(), pin.number()) > 0) continue;
    // That of a removed directory goes with the next moves that may touch it.
    if (pin.path().empty() && (pin.by_policy() || !by_policy)) op.add_unpins(pin.number());
    tops.insert(*pin.lineage().rbegin());
  }
  for (v1::Pin& pin : *op.mutable_pins()) KFS_RETURN_IF_ERROR(ListPinned(root, tops, pin));
  return op;
}

absl::Status Admin::StartMoves(std::span<const Move> moves, bool by_policy) const {
  if (moves.size() > kMaxPins + kMaxExceptions)
    return Error(E2BIG, "those are more moves than the cluster map could hold");
  if (context_->fixed_user()) return Error(EPERM, "this needs an admin token");
  const std::shared_ptr<const libfs::Context> root = context_->As({});
  libfs::Batch batch(*root);
  KFS_ASSIGN_OR_RETURN(*batch.AddForCoordinator().mutable_migrate(),
                       libfs::MigrateOpFor(*root, moves, by_policy));
  batch.Run();
  return rpc::StatusOf(*batch.result(0));
}

}  // namespace kestrelfs
