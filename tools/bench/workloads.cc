#include "tools/bench/workloads.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/bench/workers.h"

namespace kestrelfs::bench {

absl::StatusOr<Measurement> Prepare(Target& target, const FileSet& files, const Phase&) {
  const Instant start = Now();
  uint64_t count = 0;
  for (const std::vector<std::string>& level : files.DirectoryLevels()) {
    std::vector<Item> items;
    items.reserve(level.size());
    for (const std::string& path : level) items.push_back({.path = path});
    KFS_RETURN_IF_ERROR(target.Mkdir(items));
    count += items.size();
  }
  return Measurement{count, SecondsSince(start)};
}

absl::StatusOr<Measurement> WriteFiles(Target& target, const FileSet& files, const Phase& phase) {
  return ForEachBatch(files, phase, [&](Target::Items items) { return target.Write(items); });
}

absl::StatusOr<Measurement> ReadFiles(Target& target, const FileSet& files, const Phase& phase) {
  return ForEachBatch(files, phase,
                      [&](Target::Items items) { return ReadChecked(target, items, phase); });
}

absl::StatusOr<Measurement> StatFiles(Target& target, const FileSet& files, const Phase& phase) {
  return ForEachBatch(files, phase, [&](Target::Items items) { return target.Stat(items); });
}

absl::StatusOr<Measurement> UnlinkFiles(Target& target, const FileSet& files, const Phase& phase) {
  return ForEachBatch(files, phase, [&](Target::Items items) { return target.Unlink(items); });
}

absl::StatusOr<Measurement> RenameFiles(Target& target, const FileSet& files, const Phase& phase) {
  return ForEachItem(
      files, phase, [&](const Item& item) { return target.Rename(item.path, item.path + ".new"); });
}

absl::StatusOr<Measurement> MoveFiles(Target& target, const FileSet& files, const Phase& phase,
                                      const FileSet& destinations) {
  return ForEachItem(files, phase, [&](const Item& item) {
    Item moved;
    destinations.Describe(item.index, moved);
    return target.Rename(item.path, moved.path);
  });
}

absl::StatusOr<Measurement> MakeDirectories(Target& target, const FileSet& files,
                                            const Phase& phase) {
  return ForEachBatch(files, phase, [&](Target::Items items) { return target.Mkdir(items); });
}

absl::StatusOr<Measurement> RemoveDirectories(Target& target, const FileSet& files,
                                              const Phase& phase) {
  return ForEachItem(files, phase, [&](const Item& item) { return target.Rmdir(item.path); });
}

absl::StatusOr<Measurement> LabelFiles(Target& target, const FileSet& files, const Phase& phase) {
  const Item output{.path = Cat(files.options().root, "-labels-", RandomId())};
  KFS_RETURN_IF_ERROR(target.Mkdir({&output, 1}));
  const uint64_t per_directory = files.files_per_directory();
  Phase by_directory = phase;
  by_directory.batch = std::max<size_t>(phase.batch / per_directory, 1) * per_directory;
  return ForEachBatch(files, by_directory, [&](Target::Items items) {
    size_t listed = 0;
    std::vector<Item> labels;
    for (const Item& item : items) {
      labels.push_back(
          {item.index, Cat(output.path, "/label-", item.index), item.content.substr(0, kKiB)});
      if (item.index % per_directory != 0) continue;
      KFS_ASSIGN_OR_RETURN(const auto names,
                           target.List(files.DirectoryPath(item.index / per_directory)));
      listed += names.size();
    }
    if (listed != items.size()) return Error(EIO, "a listing is incomplete");
    for (size_t at = 0; at < items.size(); at += phase.batch) {
      const size_t count = std::min(phase.batch, items.size() - at);
      KFS_RETURN_IF_ERROR(ReadChecked(target, items.subspan(at, count), phase));
      KFS_RETURN_IF_ERROR(target.Write(std::span(labels).subspan(at, count)));
    }
    return absl::OkStatus();
  });
}

absl::StatusOr<Measurement> WriteStream(Target& target, const FileSet& files, const Phase& phase) {
  const Instant start = Now();
  KFS_ASSIGN_OR_RETURN(const auto stream, target.Open(files.options().root, /*write=*/true));
  Item piece;
  for (uint64_t i = 0; i < phase.count; ++i) {
    files.Describe(i, piece);
    KFS_RETURN_IF_ERROR(stream->Write(piece.content));
  }
  KFS_RETURN_IF_ERROR(stream->Close());
  return Measurement{phase.count, SecondsSince(start)};
}

absl::StatusOr<Measurement> ReadStream(Target& target, const FileSet& files, const Phase& phase) {
  const Instant start = Now();
  KFS_ASSIGN_OR_RETURN(const auto stream, target.Open(files.options().root, /*write=*/false));
  std::string buffer(files.options().file_bytes, '\0');
  Item piece;
  for (uint64_t i = 0; i < phase.count; ++i) {
    files.Describe(i, piece);
    KFS_ASSIGN_OR_RETURN(const size_t count, stream->Read(buffer));
    KFS_RETURN_IF_ERROR(FileSet::Check(piece, {buffer.data(), count}, phase.check_every_byte));
  }
  KFS_RETURN_IF_ERROR(stream->Close());
  return Measurement{phase.count, SecondsSince(start)};
}

}  // namespace kestrelfs::bench
