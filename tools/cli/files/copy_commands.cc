// cat and cp.
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstdio>
#include <filesystem>
#include <functional>
#include <memory>
#include <set>
#include <span>

#include "absl/functional/function_ref.h"
#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/random.h"
#include "tools/cli/commands.h"
#include "tools/cli/files/destination.h"
#include "tools/cli/files/small_files.h"
#include "tools/cli/signal_scope.h"
#include "tools/transfer/copy.h"

namespace kestrelfs::cli {

namespace {

constexpr std::string_view kLocalPrefix = "local:";

struct Source {
  std::function<absl::StatusOr<size_t>(std::span<char>)> read;
  uint32_t mode = 0666;
};

bool IsLocal(std::string_view path) { return path.starts_with(kLocalPrefix); }

std::string Bare(std::string_view path) {
  return std::string(path.substr(IsLocal(path) ? kLocalPrefix.size() : 0));
}

absl::StatusOr<Source> OpenSource(const Client& client, const std::string& path) {
  if (IsLocal(path)) {
    KFS_ASSIGN_OR_RETURN(LocalFile opened, LocalFile::Open(Bare(path), O_RDONLY));
    const auto file = std::make_shared<LocalFile>(std::move(opened));
    struct stat info;
    if (fstat(file->fd(), &info) != 0) return SystemError(Quote(Bare(path)));
    return Source{[file](std::span<char> buffer) { return file->Read(buffer); },
                  info.st_mode & ACCESSPERMS};
  }
  KFS_ASSIGN_OR_RETURN(const std::shared_ptr<File> file, client.Open(path));
  return Source{[file](std::span<char> buffer) { return file->Read(buffer); },
                file->opened_as().mode & ACCESSPERMS};
}

Source SourceOf(const SmallFile& file) {
  return {[rest = file.data.view()](std::span<char> buffer) mutable {
            const size_t count = rest.copy(buffer.data(), buffer.size());
            rest.remove_prefix(count);
            return count;
          },
          file.mode & ACCESSPERMS};
}

absl::Status DrainSource(const Source& source,
                         absl::FunctionRef<absl::Status(std::string_view)> sink) {
  const auto buffer = std::make_unique_for_overwrite<char[]>(kMaxBlobBytes);
  for (;;) {
    if (InterruptScope::Poll()) return Error(EINTR);
    KFS_ASSIGN_OR_RETURN(const size_t count, source.read({buffer.get(), kMaxBlobBytes}));
    if (count == 0) return absl::OkStatus();
    KFS_RETURN_IF_ERROR(sink({buffer.get(), count}));
  }
}

// A failure leaves a file that was there as it was.
absl::Status WriteLocal(const Source& source, const std::string& path) {
  std::error_code ignored;
  const std::filesystem::file_status existing = std::filesystem::status(path, ignored);
  const bool replace = !exists(existing) || is_regular_file(existing);
  const std::filesystem::path real = is_regular_file(existing)
                                         ? std::filesystem::canonical(path, ignored)
                                         : std::filesystem::path(path);
  const std::string written =
      replace ? (real.parent_path() / Cat(".kestrelfs-", RandomId())).native() : path;
  const mode_t mode = exists(existing) ? static_cast<mode_t>(existing.permissions()) : source.mode;
  KFS_ASSIGN_OR_RETURN(const LocalFile file,
                       LocalFile::Open(written, O_WRONLY | (replace ? O_CREAT | O_EXCL : 0), mode));
  absl::Status status =
      DrainSource(source, [&](std::string_view bytes) { return file.Write(bytes); });
  if (!replace) return status;
  if (status.ok()) status = file.Sync();
  if (status.ok() && std::rename(written.c_str(), real.c_str()) != 0)
    status = SystemError(Quote(path));
  if (!status.ok()) unlink(written.c_str());
  return status;
}

absl::Status CopyFile(const Client& client, const std::string& from, const std::string& to) {
  if (!IsLocal(from) && !IsLocal(to)) {
    const libfs::TreeClient tree(client);
    return transfer::CloneFiles(tree, {&from, 1}, tree, {&to, 1}).front();
  }
  KFS_ASSIGN_OR_RETURN(const Source source, OpenSource(client, from));
  return IsLocal(to) ? WriteLocal(source, Bare(to))
                     : client.WriteFileFrom(to, source.read, {.mode = source.mode});
}

bool IsDirectory(const Client& client, const std::string& path) {
  std::error_code ignored;
  return IsLocal(path) ? std::filesystem::is_directory(Bare(path), ignored)
                       : client.Stat(path).value_or(FileInfo{}).is_directory();
}

// Copies the sources of cp in their order. Small files for the cluster wait to go in a batch. The
// caller must Flush at the end. Errors go to the invocation.
class Copier {
 public:
  explicit Copier(Invocation& invocation) : invocation_(invocation) {}

  // For a regular file, with both paths in the cluster.
  void Clone(const std::string& from, const std::string& to) {
    originals_.push_back(from);
    clones_.push_back(to);
    if (clones_.size() >= kBatchWindow) Flush();
  }

  // `file` is the source, if that has been read already for a local destination.
  void Copy(const std::string& from, const SmallFile* file, const std::string& to) {
    if (file != nullptr) return Report(WriteLocal(SourceOf(*file), Bare(to)));
    struct stat info;
    if (IsLocal(from) && !IsLocal(to) && stat(Bare(from).c_str(), &info) == 0 &&
        S_ISREG(info.st_mode) && static_cast<size_t>(info.st_size) < kMaxLoadBytes &&
        QueueLocal(from, to, info.st_size))
      return;
    Flush();
    Report(CopyAlone(from, to));
  }

  void Flush() {
    std::vector<WriteItem> writes;
    writes.reserve(queued_.size());
    for (const Queued& file : queued_)
      writes.push_back({file.path, file.data, {.mode = file.mode}});
    for (const absl::Status& status : client_.WriteMany(writes)) Report(status);
    const libfs::TreeClient tree(client_);
    for (const absl::Status& status : transfer::CloneFiles(tree, originals_, tree, clones_))
      Report(status);
    originals_.clear();
    clones_.clear();
    queued_.clear();
    queued_bytes_ = 0;
  }

 private:
  struct Queued {
    std::string path;
    std::string data;
    uint32_t mode;
  };

  // After Ctrl-C everything fails, which is no news.
  void Report(const absl::Status& status) const {
    if (caught_signal == 0) invocation_.Report(status);
  }

  void Queue(Queued file) {
    queued_bytes_ += file.data.size();
    queued_.push_back(std::move(file));
    if (queued_.size() >= kBatchWindow || queued_bytes_ >= kMaxLoadBytes) Flush();
  }

  // False if it cannot be read, or holds more than its size says, as the files of /proc do.
  bool QueueLocal(const std::string& from, const std::string& to, size_t size) {
    const absl::StatusOr<Source> source = OpenSource(client_, from);
    std::string data(size + 1, '\0');
    if (!source.ok() || source->read(data).value_or(size + 1) != size) return false;
    data.pop_back();
    Queue({to, std::move(data), source->mode});
    return true;
  }

  absl::Status CopyAlone(const std::string& from, const std::string& to) const {
    bool is_tree = IsLocal(from) && IsDirectory(client_, from);
    if (!IsLocal(from)) {
      KFS_ASSIGN_OR_RETURN(const FileInfo info, client_.Stat(from));
      is_tree = info.is_directory();
    }
    if (!is_tree) return CopyFile(client_, from, to);
    if (IsLocal(from) && IsLocal(to))
      return Error(EISDIR, Cat(Quote(Bare(from)), " is a folder, and neither side is the cluster"));
    if (!invocation_.arguments().recursive)
      return Error(EISDIR, Cat(Quote(Bare(from)), " is a directory; use -r to copy it"));
    const auto copy = IsLocal(from) ? transfer::CopyFromFolder
                      : IsLocal(to) ? transfer::CopyToFolder
                                    : transfer::CopyWithinCluster;
    return copy(client_, Bare(from), Bare(to), [this](const absl::Status& one) { Report(one); });
  }

  Invocation& invocation_;
  const Client& client_ = invocation_.client();
  std::vector<Queued> queued_;
  size_t queued_bytes_ = 0;
  std::vector<std::string> originals_;  // In step with the clones.
  std::vector<std::string> clones_;
};

// Otherwise a later source may be the copy of an earlier one, and must not be read before that.
bool HaveDistinctNames(std::span<const std::string> sources) {
  std::set<std::string> names;
  return std::ranges::all_of(sources, [&](const std::string& source) {
    return names.emplace(LastName(Bare(source))).second;
  });
}

absl::Status PrintBytes(std::string_view bytes) {
  return bytes.empty() || std::fwrite(bytes.data(), 1, bytes.size(), stdout) == bytes.size()
             ? absl::OkStatus()
             : SystemError("cannot write the output");
}

absl::Status PrintFile(const Client& client, const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<File> file, client.Open(path));
  return DrainSource({[&](std::span<char> buffer) { return file->Read(buffer); }}, PrintBytes);
}

}  // namespace

absl::Status Concatenate(Invocation& invocation) {
  const std::vector<std::string>& paths = invocation.arguments().paths;
  SmallFiles small(invocation.client(), paths);
  for (size_t i = 0; i < paths.size(); ++i) {
    const std::optional<SmallFile> file = small.Take(i);
    invocation.Report(file ? PrintBytes(file->data.view())
                           : PrintFile(invocation.client(), paths[i]));
  }
  return absl::OkStatus();
}

absl::Status Copy(Invocation& invocation) {
  const SignalScope signals;
  const Arguments& arguments = invocation.arguments();
  const auto sources = std::span(arguments.paths).first(arguments.paths.size() - 1);
  const bool into_directory = IsDirectory(invocation.client(), arguments.paths.back());
  const bool in_batches = HaveDistinctNames(sources) && std::ranges::none_of(sources, IsLocal);
  const bool outward = IsLocal(arguments.paths.back());
  std::vector<bool> to_clone(sources.size());
  if (in_batches && !outward) {
    auto next = to_clone.begin();
    KFS_RETURN_IF_ERROR(invocation.client().StatEach(sources, [&](auto infos) {
      for (const absl::StatusOr<FileInfo>& info : infos) *next++ = info.ok() && info->is_file();
    }));
  }
  SmallFiles small(invocation.client(), sources);
  Copier copier(invocation);
  for (size_t i = 0; i < sources.size() && caught_signal == 0; ++i) {
    KFS_ASSIGN_OR_RETURN(const std::string destination,
                         DestinationOf(arguments, Bare(sources[i]), into_directory));
    const std::optional<SmallFile> file = in_batches && outward ? small.Take(i) : std::nullopt;
    to_clone[i] ? copier.Clone(sources[i], destination)
                : copier.Copy(sources[i], file ? &*file : nullptr, destination);
  }
  copier.Flush();
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
