#include "frontends/archive/writable/file/write_back.h"

#include <algorithm>

#include "common/base/random.h"
#include "common/base/status.h"
#include "frontends/archive/tables/pieces.h"

namespace kestrelfs::archive::live {

namespace {

absl::Status StoreAsObject(s3::ObjectStore& store, uint32_t writer, uint64_t offset,
                           std::string_view bytes, Request::Write& write) {
  Pack pack;
  pack.set_writer(writer);
  pack.set_id(RandomId());
  pack.set_own(true);
  write.clear_pieces();
  for (size_t at = 0; at < bytes.size(); at += kArchivePieceBytes) {
    const std::string_view part = bytes.substr(at, kArchivePieceBytes);
    Piece& piece = *write.add_pieces();
    *piece.mutable_pack() = pack;
    piece.set_offset(at);
    piece.set_length(part.size());
    piece.set_checksum(ChecksumOf(part));
    piece.set_file_offset(offset + at);
  }
  return store.Put(PackKey(pack), bytes);
}

}  // namespace

void WriteBack::Add(uint64_t offset, std::string_view bytes, int64_t mtime_ns, bool append) {
  if (append != open_.append) Seal();
  while (!bytes.empty()) {
    std::string& buffer = open_.bytes;
    if (offset < open_.offset || offset > open_.offset + buffer.size()) Seal();
    if (buffer.empty()) {
      open_.offset = offset;
      open_.append = append;
      open_since_ = Now();
    }
    const size_t at = offset - open_.offset;
    const std::string_view part = bytes.substr(0, kWriteBackObjectBytes - at);
    const size_t before = buffer.size();
    // It will most likely fill, and growing it step by step would copy all of it twice.
    if (at + part.size() > kMaxInlineWriteBytes && offset >= kArchivePieceBytes)
      buffer.reserve(kWriteBackObjectBytes);
    buffer.replace(at, part.size(), part);
    dirty_bytes_ += buffer.size() - before;
    open_.mtime_ns = mtime_ns;
    offset += part.size();
    bytes.remove_prefix(part.size());
    if (buffer.size() == kWriteBackObjectBytes) Seal();
  }
}

void WriteBack::Seal() {
  if (open_.bytes.empty()) return;
  const auto extent = queue_.emplace_back(std::make_shared<Extent>(std::exchange(open_, {})));
  extent->size = extent->bytes.size();
  Request::Write& write = *extent->request.mutable_write();
  write.set_mtime_ns(extent->mtime_ns);
  write.set_append(extent->append);
  if (extent->bytes.size() > kMaxInlineWriteBytes) return Upload(extent);
  write.set_offset(extent->offset);
  write.set_bytes(std::exchange(extent->bytes, {}));
  extent->ready = true;
}

void WriteBack::Upload(const std::shared_ptr<Extent>& extent) {
  auto promise = std::make_shared<std::promise<absl::Status>>();
  extent->stored = promise->get_future();
  const std::function<void()> job = [promise, extent, store = &store_, writer = writer_()] {
    promise->set_value(StoreAsObject(*store, writer, extent->offset, extent->bytes,
                                     *extent->request.mutable_write()));
  };
  if (!pool_.Run(job)) job();
}

absl::Status WriteBack::SendFirst(Sender send) {
  const std::shared_ptr<Extent> extent = queue_.front();
  for (;; extent->ready = false) {
    if (!extent->ready) {
      options_.before_waiting();
      if (!extent->stored.valid()) Upload(extent);
      KFS_RETURN_IF_ERROR(extent->stored.get());
      extent->ready = true;
    }
    const absl::Status sent = send(extent->request);
    if (ErrorNumber(sent) == kStoreAgain) continue;
    KFS_RETURN_IF_ERROR(sent);
    dirty_bytes_ -= extent->size;
    queue_.pop_front();
    return absl::OkStatus();
  }
}

absl::Status WriteBack::Send(bool all, Sender send) {
  all = all || dirty_bytes_ > kMaxWriterDirtyBytes;
  if (all) Seal();
  while (!queue_.empty()) {
    const Extent& first = *queue_.front();
    const bool under_way =
        first.stored.valid() && first.stored.wait_for(Duration(0)) != std::future_status::ready;
    if (under_way && !all && queue_.size() < kMaxWriterTransfers) break;
    KFS_RETURN_IF_ERROR(SendFirst(send));
  }
  return absl::OkStatus();
}

bool WriteBack::StillFits(const Entry& before, const Entry& after, bool first_landed) const {
  if (first_landed && IsVersionOf(queue_.front()->request, after.version())) return true;
  auto fits = [&](const Extent& extent, size_t size) {
    return size == 0 || extent.append ||
           IsUntouched(before, after, extent.offset, extent.offset + size);
  };
  return fits(open_, open_.bytes.size()) &&
         std::all_of(queue_.begin() + (first_landed ? 1 : 0), queue_.end(),
                     [&](const auto& extent) { return fits(*extent, extent->size); });
}

void WriteBack::Discard() {
  dirty_bytes_ -= std::exchange(open_, {}).bytes.size();
  for (const std::shared_ptr<Extent>& extent : std::exchange(queue_, {}))
    dirty_bytes_ -= extent->size;
}

}  // namespace kestrelfs::archive::live
