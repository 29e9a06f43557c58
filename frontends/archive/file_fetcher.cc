#include "frontends/archive/file_fetcher.h"

#include <sys/stat.h>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::archive {

bool FileFetcher::IsSmall(const Entry& entry) {
  return S_ISREG(entry.mode()) && entry.size() <= kArchivePieceBytes;
}

absl::Status FileFetcher::Fill(s3::ObjectStore& store, Files& files) {
  std::vector<const Piece*> pieces;
  for (const File& file : files) {
    for (const Piece& piece : file.entry.pieces()) {
      if (IsSmall(file.entry)) pieces.push_back(&piece);
    }
  }
  absl::StatusOr<std::vector<std::string>> fetched = FetchPieces(store, pieces);
  KFS_RETURN_IF_ERROR(files.size() == 1 ? Annotate(fetched.status(), Quote(files.front().path))
                                        : fetched.status());
  auto next = fetched->begin();
  for (File& file : files) {
    if (!IsSmall(file.entry)) continue;
    for (const Piece& piece : file.entry.pieces()) {
      file.bytes.resize(piece.file_offset());
      file.bytes += std::exchange(*next++, {});
    }
    file.bytes.resize(file.entry.size());
  }
  return absl::OkStatus();
}

absl::Status FileFetcher::Stream(
    s3::ObjectStore& store, const File& file,
    const std::function<absl::Status(uint64_t, std::string_view)>& write) {
  constexpr size_t kPiecesAtOnce = kArchivePackBytes / kArchivePieceBytes;
  for (std::span<const Piece* const> rest(file.entry.pieces().data(), file.entry.pieces_size());
       !rest.empty();) {
    const std::span<const Piece* const> run = rest.first(std::min(rest.size(), kPiecesAtOnce));
    const absl::StatusOr<std::vector<std::string>> fetched = FetchPieces(store, run);
    KFS_RETURN_IF_ERROR(Annotate(fetched.status(), Quote(file.path)));
    for (size_t i = 0; i < run.size(); ++i)
      KFS_RETURN_IF_ERROR(write(run[i]->file_offset(), (*fetched)[i]));
    rest = rest.subspan(run.size());
  }
  return absl::OkStatus();
}

absl::Status FileFetcher::Add(std::string path, const Entry& entry) {
  files_.push_back({std::move(path), entry});
  bytes_ += IsSmall(entry) ? entry.size() : 0;
  return files_.size() == kBatchWindow || bytes_ >= kArchivePackBytes ? Flush() : absl::OkStatus();
}

absl::Status FileFetcher::Flush() {
  if (InterruptScope::Poll()) return Error(EINTR);
  Files files = std::exchange(files_, {});
  bytes_ = 0;
  return files.empty() ? absl::OkStatus() : handle_(files);
}

}  // namespace kestrelfs::archive
