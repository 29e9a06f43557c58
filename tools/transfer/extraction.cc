#include "tools/transfer/extraction.h"

#include <array>
#include <map>

#include "absl/strings/match.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/strings.h"
#include "common/threads/parallel.h"
#include "libfs/namespace/path_error.h"
#include "tools/transfer/bucket/object_input.h"
#include "tools/transfer/importer.h"

namespace kestrelfs::transfer {

namespace {

constexpr size_t kWindowsOfShard = 3;

// One ExtractShards call. Each of its threads extracts one shard at a time.
//
// A directory that has all of an object gets a content tag, of that object's version and of the
// files. While those still match, a later run need not read the object.
class Extractor {
 public:
  Extractor(const Client& client, const std::string& top, const ImportOptions& options,
            TransferLog& log)
      : client_(client), top_(top), options_(options), log_(log) {}

  absl::Status Extract(const Shard& shard) {
    const absl::StatusOr<TransferCounts> counts = Fill(shard, JoinPath(top_, shard.directory));
    {
      const MutexLock lock(mutex_);
      running_.erase(&shard);
      done_bytes_ += shard.size;
      AddCounts(counts.value_or(TransferCounts()), done_);
    }
    // Only the cluster's errors have a path.
    const int error = ErrorNumber(counts.status());
    if (!PathOf(counts.status()).empty() ||
        !(IsObjectsOwnFault(counts.status()) || error == ENOTSUP || error == EILSEQ ||
          error == ENOENT))
      return counts.status();
    log_.Refuse(counts.status());
    return absl::OkStatus();
  }

  TransferProgress Progress(uint64_t total_bytes) {
    const MutexLock lock(mutex_);
    TransferProgress sum{done_};
    auto bytes = static_cast<double>(done_bytes_);
    for (const auto& [shard, progress] : running_) {
      AddCounts(progress.done, sum.done);
      bytes += progress.fraction.value_or(0) * static_cast<double>(shard->size);
    }
    sum.fraction = total_bytes == 0 ? 1 : bytes / static_cast<double>(total_bytes);
    return sum;
  }

 private:
  // With `pure`, the directory has nothing but what the object gave.
  std::string TagOf(const RemoteObject& object, uint64_t fingerprint, bool pure) const {
    return DigestTag("from", Cat(fingerprint, " ", pure, " ", options_.link, " ", options_.encoding,
                                 " ", object.LinkTag(0, object.version.size)));
  }

  // A sum that any change below the directory alters.
  absl::StatusOr<uint64_t> Fingerprint(const std::string& path, TransferCounts& counts) const {
    uint64_t sum = 0;
    auto visit = [&](const std::string& directory, std::span<const DirEntry> entries) {
      for (const DirEntry& entry : entries) {
        const FileInfo info = entry.info.value_or(FileInfo());
        Count(entry.type, info.size, counts);
        const std::string text = Cat(JoinPath(directory, entry.name).substr(path.size()), "/",
                                     info.inode, "/", info.is_directory() ? 0 : info.version);
        sum += XXH3_64bits(text.data(), text.size());
      }
      return absl::OkStatus();
    };
    KFS_RETURN_IF_ERROR(client_.Walk(path, visit, {.with_info = true}));
    return sum;
  }

  // The directory's counts, if it is as its tag says.
  absl::StatusOr<std::optional<TransferCounts>> Survey(const Shard& shard, const std::string& path,
                                                       const FileInfo& info) const {
    if (shard.object == nullptr || shard.object->version.etag.empty() || options_.compare ||
        !info.is_directory() || !info.content_tag.starts_with("from:"))
      return std::nullopt;
    TransferCounts counts;
    KFS_ASSIGN_OR_RETURN(const uint64_t sum, Fingerprint(path, counts));
    if (info.content_tag != TagOf(*shard.object, sum, /*pure=*/true) &&
        info.content_tag != TagOf(*shard.object, sum, /*pure=*/options_.mirror))
      return std::nullopt;
    counts.unchanged = counts.files;
    return counts;
  }

  // Leaves a directory with no tag, and no symlink that would lead elsewhere.
  absl::Status Prepare(const std::string& path, const absl::StatusOr<FileInfo>& old) {
    if (old.ok() && !old->is_directory()) {
      if (!options_.mirror)
        return libfs::About(path, Error(EEXIST, "it exists, and is not a directory"));
      if (!options_.dry_run) KFS_RETURN_IF_ERROR(client_.Unlink(path));
      log_.NoteDeleted(path);
    }
    if (options_.dry_run) return absl::OkStatus();
    if (!old.ok() || !old->is_directory()) return client_.Mkdir(path);
    return old->content_tag.empty() ? absl::OkStatus()
                                    : client_.SetAttributes(path, {.content_tag = ""});
  }

  absl::StatusOr<TransferCounts> Fill(const Shard& shard, const std::string& path) {
    const absl::StatusOr<FileInfo> old = client_.Lstat(path);
    KFS_ASSIGN_OR_RETURN(std::optional<TransferCounts> counts,
                         Survey(shard, path, old.value_or(FileInfo())));
    if (!counts) {
      KFS_ASSIGN_OR_RETURN(const auto opened, OpenShard::Open(shard, options_));
      KFS_RETURN_IF_ERROR(Prepare(path, old));
      KFS_ASSIGN_OR_RETURN(counts, Import(shard, *opened, path, /*is_new=*/!old.ok()));
    }
    ++counts->directories;
    return *counts;
  }

  absl::StatusOr<TransferCounts> Import(const Shard& shard, OpenShard& opened,
                                        const std::string& path, bool is_new) {
    Destination destination(client_, path, options_, log_, /*tracks_names=*/false);
    Importer importer(opened.source(),
                      {.kind = Importer::Kind::kArchive,
                       .archive_name = opened.name(),
                       .linked_archive = shard.object,
                       .on_progress =
                           [&](const TransferProgress& progress) {
                             const MutexLock lock(mutex_);
                             running_[&shard] = progress;
                           }},
                      destination, options_, log_);
    KFS_ASSIGN_OR_RETURN(TransferCounts counts, importer.Run());
    opened.WarnOfNames(log_);
    KFS_RETURN_IF_ERROR(destination.Finish(/*whole=*/!importer.has_refused()));
    counts.directories = destination.directories().count();
    if (shard.object == nullptr || importer.has_refused() || options_.dry_run) return counts;
    TransferCounts found;
    KFS_ASSIGN_OR_RETURN(const uint64_t sum, Fingerprint(path, found));
    KFS_RETURN_IF_ERROR(client_.SetAttributes(
        path, {.content_tag = TagOf(*shard.object, sum, is_new || options_.mirror)}));
    return counts;
  }

  const Client& client_;
  const std::string& top_;
  const ImportOptions& options_;
  TransferLog& log_;
  Mutex mutex_;
  TransferCounts done_ ABSL_GUARDED_BY(mutex_);
  uint64_t done_bytes_ ABSL_GUARDED_BY(mutex_) = 0;
  std::map<const Shard*, TransferProgress> running_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

std::optional<std::string> WithoutArchiveSuffix(std::string_view path) {
  constexpr std::array<std::string_view, 10> kSuffixes = {".tar",     ".zip",    ".tar.gz", ".tgz",
                                                          ".tar.bz2", ".tbz2",   ".tar.xz", ".txz",
                                                          ".tar.zst", ".tar.lz4"};
  for (const std::string_view suffix : kSuffixes) {
    if (!absl::EndsWithIgnoreCase(ToAbsl(path), ToAbsl(suffix))) continue;
    const std::string_view stem = path.substr(0, path.size() - suffix.size());
    if (CheckName(stem.substr(stem.rfind('/') + 1)).ok()) return std::string(stem);
  }
  return std::nullopt;
}

absl::StatusOr<std::unique_ptr<OpenShard>> OpenShard::Open(const Shard& shard,
                                                           const ImportOptions& options) {
  std::unique_ptr<OpenShard> opened(new OpenShard);
  KFS_ASSIGN_OR_RETURN(opened->names_, NameDecoder::Make(options.encoding));
  NameDecoder& names = *opened->names_;
  if (shard.object == nullptr) {
    KFS_ASSIGN_OR_RETURN(auto file, InputFile::Open(shard.local_path));
    InputFile& input = *file;
    opened->input_ = std::move(file);
    KFS_ASSIGN_OR_RETURN(opened->source_, LooksLikeZip(input.start()) ? OpenZip(input, names)
                                                                      : OpenTar(input, names));
    return opened;
  }
  auto object = std::make_unique<ObjectInput>(
      shard.object, std::min(options.jobs / kMaxExtractions, kWindowsOfShard), /*whole=*/false);
  ObjectInput& input = *object;
  opened->input_ = std::move(object);
  KFS_RETURN_IF_ERROR(input.Open());
  KFS_ASSIGN_OR_RETURN(opened->source_, LooksLikeZip(input.start())
                                            ? OpenZipAt(input, names, options.link)
                                        : options.link ? LocateInTar(input, names)
                                                       : OpenTar(input, names));
  return opened;
}

void OpenShard::WarnOfNames(TransferLog& log) const {
  if (names_->first_foreign().empty()) return;
  log.Warn(Cat("names such as ", Quote(names_->first_foreign()),
               " are not UTF-8, and keep their bytes; to convert them, import with an "
               "encoding such as cp437, cp932 or gbk"));
}

absl::StatusOr<TransferCounts> ExtractShards(
    const Client& client, const std::string& top, std::span<const Shard> shards,
    const ImportOptions& options, TransferLog& log,
    const std::function<void(const TransferProgress&)>& on_progress) {
  uint64_t total_bytes = 0;
  for (const Shard& shard : shards) total_bytes += shard.size;
  Extractor extractor(client, top, options, log);
  auto tick = [&] {
    log.Deliver();
    if (on_progress) on_progress(extractor.Progress(total_bytes));
  };
  const absl::Status status = InParallel(
      shards.size(), std::min(options.jobs, kMaxExtractions),
      [&](size_t i) { return extractor.Extract(shards[i]); }, tick);
  tick();
  KFS_RETURN_IF_ERROR(status);
  return extractor.Progress(total_bytes).done;
}

}  // namespace kestrelfs::transfer
