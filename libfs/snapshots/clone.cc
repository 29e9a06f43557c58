// The part of Client that clones a file or a tree under a new name.
#include "common/base/interrupt.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/catalog.h"
#include "kestrelfs/client.h"
#include "libfs/namespace/file_info.h"
#include "libfs/namespace/path_error.h"
#include "libfs/snapshots/tree_cloner.h"

namespace kestrelfs {

namespace {

// Only an open both follows symlinks and says where it has led.
absl::StatusOr<rpc::ResultPtr> FindSourceOfClone(const libfs::Context& context,
                                                 std::string_view path) {
  libfs::Batch batch(context);
  batch.Add(path).mutable_open();
  batch.Run();
  KFS_RETURN_IF_ERROR(batch.status(0));
  return batch.result(0);
}

rpc::ResultPtr CloneNode(const libfs::Context& context, const v1::Result& source,
                         std::string_view path) {
  libfs::Batch batch(context);
  libfs::AddCloneOfNode(batch, libfs::RefOf(source), path);
  batch.Run();
  return batch.result(0)->error() == ENOSYS ? rpc::SharedFailure(rules::NeedsUpgrade())
                                            : batch.result(0);
}

absl::Status CloneTree(const Client& client, const libfs::Context& context, std::string_view from,
                       const v1::Result& source, std::string_view to) {
  // The rename decides, but a name that is taken should not cost all of the work first.
  const absl::Status vacancy = client.Lstat(to).status();
  if (ErrnoOf(vacancy) != ENOENT || to.empty())
    return vacancy.ok() ? libfs::About(to, Error(EEXIST)) : vacancy;
  const std::string aside = JoinPath(ParentPath(to), Cat(".kestrelfs-clone-", RandomId()));
  const rpc::ResultPtr top = CloneNode(context, source, aside);
  KFS_RETURN_IF_ERROR(libfs::About(from, rpc::StatusOf(*top), to));

  libfs::TreeCloner cloner(
      context,
      libfs::TreeCloner::Pair::Of(std::string(from), libfs::RefOf(source), source.inode(), *top));
  absl::Status status = cloner.Fill();
  if (status.ok()) {
    const absl::Status renamed = client.Rename(aside, to, {.no_replace = true});
    if (renamed.ok()) return cloner.RestoreModes();
    status = libfs::About(to, Error(ErrnoOf(renamed), CauseOf(renamed)));
  }
  const InterruptScope to_the_end([] { return false; });
  const absl::Status removed = client.RemoveTree(aside);
  return removed.ok() || ErrnoOf(removed) == ENOENT
             ? status
             : libfs::About(
                   PathOf(status),
                   Error(ErrnoOf(status),
                         Cat(CauseOf(status), "; remove the unfinished clone ", Quote(aside))));
}

}  // namespace

absl::Status Client::Clone(std::string_view from, std::string_view to) const {
  constexpr int kMostTries = 64;  // Others may replace a file as fast as it is found.
  KFS_RETURN_IF_ERROR(libfs::About(from, libfs::FlushOpenFiles(*context_)));
  for (int tries = 1;; ++tries) {
    KFS_ASSIGN_OR_RETURN(const rpc::ResultPtr source, FindSourceOfClone(*context_, from));
    if (S_ISDIR(source->inode().mode())) return CloneTree(*this, *context_, from, *source, to);
    const rpc::ResultPtr made = CloneNode(*context_, *source, to);
    if (made->error() != ESTALE || tries == kMostTries)
      return libfs::About(from, rpc::StatusOf(*made), to);
  }
}

}  // namespace kestrelfs
