// Writing whole files.

#include <array>

#include "absl/container/flat_hash_set.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "kestrelfs/client.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/path_error.h"
#include "libfs/streaming_writer.h"
#include "libfs/upload.h"

namespace kestrelfs {

namespace {

// Bounds the copies of tiny files that one window makes.
constexpr size_t kMaxWindowHeadBytes = 4 * kMiB;

// How many of the items go together. A repeated path waits for the next window, and so wins.
size_t WindowLength(std::span<const WriteItem> items) {
  if (items.size() == 1) return 1;
  absl::flat_hash_set<absl::string_view> paths;
  size_t head_bytes = 0;
  for (const WriteItem& item : items) {
    if (paths.size() == kBatchWindow || head_bytes >= kMaxWindowHeadBytes ||
        !paths.insert(ToAbsl(item.path)).second)
      break;
    if (item.data.size() <= kMaxHeadBytes) head_bytes += item.data.size();
  }
  return paths.size();
}

}  // namespace

std::vector<absl::Status> Client::WriteMany(std::span<const WriteItem> items) const {
  std::vector<absl::Status> statuses;
  statuses.reserve(items.size());
  absl::Status outage;
  while (statuses.size() < items.size() && outage.ok()) {
    const std::span<const WriteItem> rest = items.subspan(statuses.size());
    outage = libfs::WriteWindow(*context_, rest.first(WindowLength(rest)), statuses);
  }
  while (statuses.size() < items.size())
    statuses.push_back(libfs::Skipped(items[statuses.size()].path, outage));
  return statuses;
}

std::vector<absl::Status> Client::CloneMany(std::span<const CloneItem> items) const {
  const absl::StatusOr<libfs::Session*> session = context_->session();
  absl::Status outage = session.ok() ? libfs::FlushOpenFiles(*context_) : session.status();
  std::vector<absl::Status> statuses;
  while (statuses.size() < items.size() && outage.ok()) {
    std::vector<libfs::Upload> uploads;
    absl::flat_hash_set<absl::string_view> paths;
    for (const CloneItem& item : items.subspan(statuses.size())) {
      if (uploads.size() == kBatchWindow || !paths.insert(ToAbsl(item.path)).second) break;
      uploads.push_back({.path = item.path, .options = &item.options, .clone = &item});
    }
    outage = libfs::Publish(*context_, (*session)->transport(), uploads);
    for (const libfs::Upload& upload : uploads)
      statuses.push_back(libfs::About(upload.path, upload.status));
  }
  while (statuses.size() < items.size())
    statuses.push_back(libfs::Skipped(items[statuses.size()].path, outage));
  return statuses;
}

absl::Status Client::WriteFile(std::string_view path, std::string_view data,
                               const WriteOptions& options) const {
  return WriteMany(std::array{WriteItem{path, data, options}}).front();
}

absl::Status Client::WriteFileFrom(
    std::string_view path, const std::function<absl::StatusOr<size_t>(std::span<char>)>& source,
    const WriteOptions& options) const {
  KFS_ASSIGN_OR_RETURN(const auto writer, libfs::MakeStreamingWriter(context_, path, options,
                                                                     libfs::OldFile::kRewrite));
  const auto buffer = std::make_unique_for_overwrite<char[]>(kMiB);
  for (size_t count = kMiB; count == kMiB;) {
    KFS_ASSIGN_OR_RETURN(count, source({buffer.get(), kMiB}));
    KFS_RETURN_IF_ERROR(writer->Write({buffer.get(), count}));
  }
  return writer->Commit();
}

absl::StatusOr<std::unique_ptr<AtomicWriter>> Client::OpenAtomic(
    std::string_view path, const WriteOptions& options) const {
  if (options.extras != nullptr && options.extras->make_directory)
    return libfs::MakeStreamingWriter(context_, path, options, libfs::OldFile::kRenew);
  // The commit decides, but a mistyped path should not cost the caller all of the writing first.
  const absl::StatusOr<FileInfo> old = Stat(path, {.follow_symlinks = !options.recreate});
  if (old.ok() && old->is_directory()) return libfs::About(path, Error(EISDIR));
  const absl::Status place =
      ErrnoOf(old.status()) == ENOENT ? Stat(ParentPath(path)).status() : old.status();
  if (!place.ok()) return libfs::About(path, Error(ErrnoOf(place), CauseOf(place)));
  return libfs::MakeStreamingWriter(context_, path, options, libfs::OldFile::kRenew);
}

}  // namespace kestrelfs
