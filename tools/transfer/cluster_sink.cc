// The sink that copies into a cluster.
#include <map>
#include <vector>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "libfs/file/background.h"
#include "libfs/namespace/path_error.h"
#include "libfs/namespace/tree_client.h"
#include "tools/transfer/copy.h"
#include "tools/transfer/sink.h"

namespace kestrelfs::transfer {

namespace {

struct CopyLoad {
  struct SmallFile {
    std::string path;
    std::string data;
    uint32_t mode;
  };
  std::vector<SmallFile> files;
  std::vector<std::string> originals;  // In step with the clones.
  std::vector<std::string> clones;
  std::vector<std::string> symlinks;
  std::vector<std::string> targets;
};

// A symlink takes the place of another symlink, but of nothing else.
std::vector<absl::Status> CopySymlinks(const libfs::TreeClient& tree, const CopyLoad& load) {
  std::vector<absl::Status> statuses = tree.SymlinkMany(load.targets, load.symlinks);
  std::vector<size_t> taken;
  std::vector<std::string> paths;
  for (size_t i = 0; i < statuses.size(); ++i) {
    if (ErrnoOf(statuses[i]) != EEXIST) continue;
    taken.push_back(i);
    paths.push_back(load.symlinks[i]);
  }
  const auto old = tree.ReadLinkMany(paths);
  paths.clear();
  std::vector<std::string> targets;
  for (size_t i = 0; i < taken.size(); ++i) {
    if (!old[i].ok()) continue;
    statuses[taken[i]] = absl::OkStatus();
    if (*old[i] == load.targets[taken[i]]) continue;
    paths.push_back(load.symlinks[taken[i]]);
    targets.push_back(load.targets[taken[i]]);
  }
  const std::vector<absl::Status> removed = tree.UnlinkMany(paths);
  const std::vector<absl::Status> remade = tree.SymlinkMany(targets, paths);
  for (size_t i = 0; i < paths.size(); ++i)
    statuses.push_back(removed[i].ok() ? remade[i] : removed[i]);
  return statuses;
}

std::vector<absl::Status> StoreCopies(const libfs::TreeClient& tree,
                                      const libfs::TreeClient* clone_from, const CopyLoad& load) {
  std::vector<WriteItem> writes;
  writes.reserve(load.files.size());
  for (const CopyLoad::SmallFile& file : load.files)
    writes.push_back({file.path, file.data, {.mode = file.mode}});
  std::vector<absl::Status> statuses = tree.WriteMany(writes);
  if (clone_from != nullptr)
    std::ranges::move(CloneFiles(*clone_from, load.originals, tree, load.clones),
                      std::back_inserter(statuses));
  std::ranges::move(CopySymlinks(tree, load), std::back_inserter(statuses));
  return statuses;
}

// The calling thread makes the directories and writes the large files. Small files and symlinks go
// in loads, which other threads store meanwhile. Those share only `tree_` with it, and the
// destructor cancels them and waits.
class ClusterSink final : public Sink {
 public:
  ClusterSink(const Client& client, const std::string& top, OnFailure on_failure,
              CheckDirectory check_linked, const libfs::TreeClient* clone_from)
      : tree_(client, top),
        on_failure_(std::move(on_failure)),
        check_linked_(std::move(check_linked)),
        clone_from_(clone_from) {}

  absl::Status Add(const Entry& entry) override {
    std::string path = JoinPath(tree_.top(), entry.name);
    load_bytes_ += path.size() + entry.link.size();
    if (S_ISDIR(entry.mode)) {
      Level& level = levels_[std::ranges::count(entry.name, '/')];
      level.paths.push_back(std::move(path));
      level.modes.push_back(entry.mode | S_IRWXU);
    } else if (S_ISREG(entry.mode)) {
      load_.originals.push_back(JoinPath(clone_from_->top(), entry.name));
      load_.clones.push_back(std::move(path));
    } else {
      load_.symlinks.push_back(std::move(path));
      load_.targets.push_back(entry.link);
    }
    return ShipIfFull();
  }

  // It goes by the bytes that come, and not by the entry's size, since a local file may grow.
  absl::Status AddFile(const Entry& entry, const Fill& fill) override {
    CopyLoad::SmallFile file{JoinPath(tree_.top(), entry.name), "", entry.mode & ACCESSPERMS};
    std::unique_ptr<AtomicWriter> writer;
    absl::Status status = fill([&](std::string_view bytes) {
      if (writer == nullptr && file.data.size() + bytes.size() < kMaxLoadBytes) {
        file.data += bytes;
        return absl::OkStatus();
      }
      if (writer == nullptr) {
        KFS_RETURN_IF_ERROR(MakeDirectories());
        KFS_ASSIGN_OR_RETURN(writer, tree_.OpenAtomic(file.path, {.mode = file.mode}));
        KFS_RETURN_IF_ERROR(writer->Write(std::exchange(file.data, {})));
      }
      return writer->Write(bytes);
    });
    if (!status.ok()) {
      loads_.Cancel();  // They tidy up while the writer does.
      return status;
    }
    if (writer != nullptr) return Settle(writer->Commit());
    load_bytes_ += file.path.size() + file.data.size();
    load_.files.push_back(std::move(file));
    return ShipIfFull();
  }

  absl::Status Finish() override { return Ship(0); }

 private:
  struct Level {
    std::vector<std::string> paths;
    std::vector<uint32_t> modes;
  };

  absl::Status Settle(const absl::Status& status) const {
    return status.ok() ? status : on_failure_(status);
  }

  absl::Status MakeDirectories() {
    for (const auto& [depth, level] : std::exchange(levels_, {})) {
      const std::vector<absl::Status> made = tree_.MkdirMany(level.paths, level.modes);
      std::vector<std::string> existing;
      for (size_t i = 0; i < made.size(); ++i) {
        if (ErrnoOf(made[i]) != EEXIST) KFS_RETURN_IF_ERROR(made[i]);
        if (!made[i].ok()) existing.push_back(level.paths[i]);
      }
      const auto infos = tree_.StatMany(existing, {.follow_symlinks = false});
      for (size_t i = 0; i < existing.size(); ++i) {
        KFS_RETURN_IF_ERROR(infos[i].status());
        if (infos[i]->is_directory()) continue;
        if (!tree_.client().Stat(existing[i]).value_or(FileInfo{}).is_directory())
          return libfs::About(existing[i], Error(EEXIST));
        if (check_linked_) KFS_RETURN_IF_ERROR(check_linked_(existing[i]));
      }
    }
    return absl::OkStatus();
  }

  absl::Status ShipIfFull() {
    return ++load_entries_ >= kBatchWindow || load_bytes_ >= kMaxLoadBytes
               ? Ship(kMaxLoadsInFlight - 1)
               : absl::OkStatus();
  }

  absl::Status Ship(size_t leave_running) {
    KFS_RETURN_IF_ERROR(MakeDirectories());
    loads_.Push(
        [this, load = std::exchange(load_, {})] { return StoreCopies(tree_, clone_from_, load); });
    load_entries_ = 0;
    load_bytes_ = 0;
    while (loads_.size() > leave_running) {
      for (const absl::Status& status : loads_.Pop()) KFS_RETURN_IF_ERROR(Settle(status));
    }
    return absl::OkStatus();
  }

  const libfs::TreeClient tree_;
  const OnFailure on_failure_;
  const CheckDirectory check_linked_;
  const libfs::TreeClient* const clone_from_;
  std::map<size_t, Level> levels_;  // The directories to make, by depth.
  CopyLoad load_;
  size_t load_entries_ = 0;
  size_t load_bytes_ = 0;
  libfs::BackgroundQueue<std::vector<absl::Status>> loads_;
};

}  // namespace

std::unique_ptr<Sink> MakeClusterSink(const Client& client, const std::string& top,
                                      OnFailure on_failure, CheckDirectory check_linked,
                                      const libfs::TreeClient* clone_from) {
  return std::make_unique<ClusterSink>(client, top, std::move(on_failure), std::move(check_linked),
                                       clone_from);
}

}  // namespace kestrelfs::transfer
