#include "frontends/archive/format.h"

#include <xxhash.h>

#include <numeric>

#include "absl/strings/str_format.h"
#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::archive {

namespace {

constexpr std::string_view kArchiveMagic = "KFSARCHV";
// Reading over a gap this wide costs less than a further request.
constexpr uint64_t kBridgedGap = 512 * kKiB;

uint32_t SealCrc(uint32_t format, std::string_view key, std::string_view body) {
  std::string head;
  if (format > 1) AppendU32(head, format);
  return Crc32c(body, Crc32c(head.append(key)));
}

}  // namespace

std::string JournalPrefix(uint32_t shard) { return absl::StrFormat("journal/%02x/", shard); }
std::string JournalKey(uint32_t shard, uint64_t number) {
  return absl::StrFormat("%s%016x", JournalPrefix(shard), number);
}
std::string PackPrefix(uint32_t shard, uint64_t claim) {
  return absl::StrFormat("packs/%02x/%016x-", shard, claim);
}
std::string PackKey(const Pack& pack) {
  if (pack.writer() != 0)
    return absl::StrFormat("%s%08x/%016x.data", kWrittenPackPrefix, pack.writer(), pack.id());
  if (pack.shared()) {
    return absl::StrFormat("%s%02x/%016x-%016x.data", kSharedPackPrefix, pack.shard(), pack.claim(),
                           pack.id());
  }
  return absl::StrFormat("%s%016x.%s", PackPrefix(pack.shard(), pack.claim()), pack.id(),
                         pack.tables() ? "tables" : "data");
}

uint64_t ChecksumOf(std::string_view bytes) { return XXH3_64bits(bytes.data(), bytes.size()); }
uint32_t ShardOf(std::string_view path, const v1::archive::Root& root) {
  return ChecksumOf(path) % root.shards();
}

std::string Seal(std::string_view key, const google::protobuf::MessageLite& record,
                 uint32_t format) {
  const std::string body = record.SerializeAsString();
  std::string head(kArchiveMagic);
  AppendU32(head, format);
  AppendU32(head, SealCrc(format, key, body));
  return head + body;
}

absl::StatusOr<uint32_t> Unseal(std::string_view key, std::string_view bytes,
                                google::protobuf::MessageLite& record) {
  if (!bytes.starts_with(kArchiveMagic))
    return Error(EBADMSG, "it is damaged, or no part of an archive");
  Decoder in(bytes.substr(kArchiveMagic.size()));
  const uint32_t format = in.U32();
  if (format > kArchiveFormat)
    return Error(ENOTSUP, Cat("it has format ", format, ", and this KestrelFS reads up to format ",
                              kArchiveFormat, "; upgrade KestrelFS"));
  const uint32_t crc = in.U32();
  const bool whole = format > 0 && crc == SealCrc(format, key, in.rest()) &&
                     record.ParseFromArray(in.rest().data(), static_cast<int>(in.rest().size()));
  if (!whole) return Error(EBADMSG, "it is damaged");
  return format;
}

absl::Status ReadSealed(s3::ObjectStore& store, const std::string& key,
                        google::protobuf::MessageLite& record, uint32_t* format) {
  KFS_ASSIGN_OR_RETURN(const std::string bytes, store.Get(key));
  const absl::StatusOr<uint32_t> found = Unseal(key, bytes, record);
  if (found.ok() && format != nullptr) *format = *found;
  return Annotate(found.status(), Quote(store.UrlOf(key)));
}

uint32_t FormatFor(const Transaction& transaction) {
  for (const Table& change : transaction.changes()) {
    for (const Entry& entry : change.entries()) {
      if (!entry.content_tag().empty() ||
          std::ranges::any_of(entry.pieces(), [](const Piece& one) { return one.pack().shared(); }))
        return 2;
    }
  }
  return 1;
}

bool HasSoundPieces(const Entry& entry) {
  uint64_t end = 0;
  for (const Piece& piece : entry.pieces()) {
    if (piece.length() > kMaxBlobBytes || piece.skip() > piece.length() ||
        piece.cut() > piece.length() - piece.skip() || piece.file_offset() < end ||
        piece.file_offset() > entry.size() || SizeOf(piece) > entry.size() - piece.file_offset())
      return false;
    end = EndOf(piece);
  }
  return true;
}

bool IsSound(const Table& table) {
  return std::ranges::all_of(table.entries(), [&](const Entry& entry) {
    return (CheckName(entry.name()).ok() || (entry.name().empty() && table.path() == "/")) &&
           HasSoundPieces(entry);
  });
}

absl::Status CheckPiece(const s3::ObjectStore& store, const Piece& piece, std::string_view stored) {
  if (stored.size() == piece.length() && ChecksumOf(stored) == piece.checksum())
    return absl::OkStatus();
  return Error(EBADMSG, Cat(Quote(store.UrlOf(PackKey(piece.pack()))), " is damaged: it ",
                            stored.size() < piece.length() ? "ends too soon" : "fails a checksum",
                            ", in the piece at byte ", piece.offset()));
}

absl::StatusOr<std::vector<std::string>> FetchPieces(s3::ObjectStore& store,
                                                     std::span<const Piece* const> pieces) {
  std::vector<size_t> order(pieces.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(
      order, {}, [&](size_t i) { return std::pair(pieces[i]->pack().id(), pieces[i]->offset()); });
  std::vector<std::string> fetched(pieces.size());
  for (auto next = order.begin(); next != order.end();) {
    const Piece& first = *pieces[*next];
    uint64_t end = first.offset();
    const auto stop = std::find_if(next, order.end(), [&](size_t i) {
      if (pieces[i]->pack().id() != first.pack().id() || pieces[i]->offset() > end + kBridgedGap)
        return true;
      end = std::max(end, pieces[i]->offset() + pieces[i]->length());
      return false;
    });
    if (stop == next) return Error(EBADMSG, "a piece has an impossible offset");
    KFS_ASSIGN_OR_RETURN(const std::string range,
                         store.Get(PackKey(first.pack()), first.offset(), end - first.offset()));
    for (; next != stop; ++next) {
      const Piece& piece = *pieces[*next];
      fetched[*next] =
          range.substr(std::min(range.size(), piece.offset() - first.offset()), piece.length());
      KFS_RETURN_IF_ERROR(CheckPiece(store, piece, fetched[*next]));
      fetched[*next].erase(0, piece.skip()).resize(SizeOf(piece));
    }
  }
  return fetched;
}

}  // namespace kestrelfs::archive
