#include "kestrelfs/import.h"

#include <unistd.h>

#include <algorithm>
#include <future>
#include <map>
#include <vector>

#include "common/limits.h"
#include "common/local_file.h"
#include "common/path.h"
#include "common/status.h"
#include "common/strings.h"
#include "libfs/local_tree.h"
#include "libfs/path_error.h"

namespace kestrelfs {

namespace {

// One load is read from the local disk while the one before is written.
constexpr size_t kLoadBytes = 16 * kMiB;

int64_t MtimeOf(const struct stat& info) {
  const int64_t seconds = std::clamp<int64_t>(info.st_mtim.tv_sec, INT64_MIN / std::nano::den + 1,
                                              INT64_MAX / std::nano::den - 1);
  return seconds * std::nano::den + info.st_mtim.tv_nsec;
}

void Count(const struct stat& info, ImportCounts& counts) {
  if (S_ISREG(info.st_mode)) counts.bytes += info.st_size;
  ++(S_ISREG(info.st_mode)   ? counts.files
     : S_ISDIR(info.st_mode) ? counts.directories
     : S_ISLNK(info.st_mode) ? counts.symlinks
                             : counts.skipped);
}

struct Load {
  struct SmallFile {
    std::string path;
    std::string data;
    WriteOptions options;
  };

  // By depth, so parents first, and then by mode.
  std::map<std::pair<size_t, uint32_t>, std::vector<std::string>> directories;
  std::vector<SmallFile> files;
  std::vector<std::pair<std::string, std::string>> symlinks;  // Paths and targets.
  size_t items = 0;
  size_t bytes = 0;
};

// A symlink will not do, since the import would then write outside its destination.
absl::Status ReuseDirectory(const Client& client, const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const FileInfo info, client.Lstat(path));
  if (!info.is_directory())
    return libfs::About(path, Error(EEXIST, "it exists, and is not a directory"));
  return (info.mode & S_IRWXU) == S_IRWXU ? absl::OkStatus()
                                          : client.Chmod(path, info.mode | S_IRWXU);
}

absl::Status WriteLoad(const Client& client, const Load& load) {
  for (const auto& [kind, level] : load.directories) {
    // Open to us until the end, whatever its own mode.
    const std::vector<absl::Status> made = client.MkdirMany(level, kind.second | S_IRWXU);
    for (size_t i = 0; i < level.size(); ++i) {
      KFS_RETURN_IF_ERROR(ErrnoOf(made[i]) == EEXIST ? ReuseDirectory(client, level[i]) : made[i]);
    }
  }
  for (const auto& [path, target] : load.symlinks) {
    absl::Status linked = client.Symlink(target, path);
    if (ErrnoOf(linked) == EEXIST) {
      KFS_RETURN_IF_ERROR(client.Unlink(path));
      linked = client.Symlink(target, path);
    }
    KFS_RETURN_IF_ERROR(linked);
  }
  std::vector<WriteItem> items;
  items.reserve(load.files.size());
  for (const Load::SmallFile& file : load.files)
    items.push_back({file.path, file.data, file.options});
  return FirstFailure(client.WriteMany(items));
}

class Importer {
 public:
  Importer(const Client& client, const std::string& source, std::string_view destination,
           const ImportOptions& options)
      : client_(client), source_(source), destination_(destination), options_(options) {}

  absl::StatusOr<ImportCounts> Run() {
    if (options_.on_progress) {
      KFS_RETURN_IF_ERROR(
          libfs::WalkLocalTree(source_, [this](const std::string&, const struct stat& info) {
            Count(info, total_);
            return absl::OkStatus();
          }));
    }
    KFS_RETURN_IF_ERROR(client_.MakeDirs(destination_));
    KFS_RETURN_IF_ERROR(
        libfs::WalkLocalTree(source_, [this](const std::string& relative, const struct stat& info) {
          return Add(relative, info);
        }));
    KFS_RETURN_IF_ERROR(Drain());
    KFS_RETURN_IF_ERROR(FinishDirectories());
    return read_;
  }

 private:
  absl::Status Add(const std::string& relative, const struct stat& info) {
    const std::string local = JoinPath(source_, relative);
    std::string path = JoinPath(destination_, relative);
    if (S_ISREG(info.st_mode)) {
      KFS_RETURN_IF_ERROR(AddFile(local, std::move(path), info));
    } else if (S_ISDIR(info.st_mode)) {
      const size_t depth = std::count(relative.begin(), relative.end(), '/');
      load_.directories[{depth, info.st_mode & ALLPERMS}].push_back(path);
      if (finish_.size() <= depth) finish_.resize(depth + 1);
      finish_[depth].paths.push_back(std::move(path));
      finish_[depth].changes.push_back(
          {.mode = info.st_mode & ALLPERMS, .mtime_ns = MtimeOf(info)});
    } else if (S_ISLNK(info.st_mode)) {
      KFS_RETURN_IF_ERROR(AddSymlink(local, path));
    } else if (options_.on_skip) {
      options_.on_skip(local);
    }
    Count(info, read_);
    return ++load_.items >= kBatchWindow || load_.bytes >= kLoadBytes ? Ship() : absl::OkStatus();
  }

  absl::Status AddFile(const std::string& local, std::string path, const struct stat& info) {
    const WriteOptions options{.mode = info.st_mode & ALLPERMS,
                               .apply_umask = false,
                               .mtime_ns = MtimeOf(info),
                               .recreate = true};
    KFS_ASSIGN_OR_RETURN(const LocalFile file, LocalFile::Open(local, O_RDONLY | O_NOFOLLOW));
    if (static_cast<size_t>(info.st_size) < kLoadBytes) {
      // The spare byte shows whether the file is longer than it claimed.
      std::string data(info.st_size + 1, '\0');
      KFS_ASSIGN_OR_RETURN(const size_t count, file.ReadAt(data, 0));
      if (count < data.size()) {
        data.resize(count);
        load_.bytes += count;
        load_.files.push_back({std::move(path), std::move(data), options});
        return absl::OkStatus();
      }
    }
    KFS_RETURN_IF_ERROR(Drain());
    ImportCounts done = read_;
    return client_.WriteFileFrom(
        path,
        [&](std::span<char> buffer) {
          Report(done);
          absl::StatusOr<size_t> count = file.Read(buffer);
          done.bytes += count.value_or(0);
          return count;
        },
        options);
  }

  absl::Status AddSymlink(const std::string& local, const std::string& path) {
    std::string target(kMaxPathBytes, '\0');
    const ssize_t length = readlink(local.c_str(), target.data(), target.size());
    if (length < 0) return SystemError(Cat("cannot read ", Quote(local)));
    target.resize(length);
    load_.symlinks.emplace_back(path, std::move(target));
    return absl::OkStatus();
  }

  absl::Status AwaitShipped() {
    if (shipping_.valid()) KFS_RETURN_IF_ERROR(shipping_.get());
    Report(shipped_);
    return absl::OkStatus();
  }

  absl::Status Ship() {
    KFS_RETURN_IF_ERROR(AwaitShipped());
    shipped_ = read_;
    shipping_ = std::async(std::launch::async, [this, load = std::exchange(load_, {})] {
      return WriteLoad(client_, load);
    });
    return absl::OkStatus();
  }

  absl::Status Drain() {
    KFS_RETURN_IF_ERROR(Ship());
    return AwaitShipped();
  }

  // Deepest first, since a parent's mode may shut us out of its children.
  absl::Status FinishDirectories() {
    for (; !finish_.empty(); finish_.pop_back()) {
      Level& level = finish_.back();
      const std::vector<absl::StatusOr<FileInfo>> infos = client_.StatMany(level.paths);
      for (size_t i = 0; i < infos.size(); ++i) {
        // A change of mode goes through the coordinator, and most directories need none.
        if (infos[i].ok() && level.changes[i].mode == (infos[i]->mode & ALLPERMS))
          level.changes[i].mode.reset();
      }
      KFS_RETURN_IF_ERROR(FirstFailure(client_.SetAttributesMany(level.paths, level.changes)));
    }
    return absl::OkStatus();
  }

  void Report(const ImportCounts& done) const {
    if (options_.on_progress) options_.on_progress(done, total_);
  }

  struct Level {
    std::vector<std::string> paths;
    std::vector<AttributeChange> changes;
  };

  const Client& client_;
  const std::string& source_;
  const std::string_view destination_;
  const ImportOptions& options_;
  ImportCounts total_;
  ImportCounts read_;
  ImportCounts shipped_;
  Load load_;
  std::vector<Level> finish_;
  std::future<absl::Status> shipping_;
};

}  // namespace

absl::StatusOr<ImportCounts> ImportFolder(const Client& client, const std::string& source,
                                          std::string_view destination,
                                          const ImportOptions& options) {
  KFS_RETURN_IF_ERROR(LocalFile::Open(source, O_RDONLY | O_DIRECTORY).status());
  return Importer(client, source, destination, options).Run();
}

}  // namespace kestrelfs
