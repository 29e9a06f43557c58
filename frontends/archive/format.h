// The names and the bytes of an archive's objects.
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_FORMAT_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_FORMAT_H_

#include <span>

#include "common/s3/object_store.h"
#include "proto/archive.pb.h"

namespace kestrelfs::archive {

using Entry = v1::archive::Entry;
using Pack = v1::archive::Pack;
using Piece = v1::archive::Piece;
using Table = v1::archive::Table;
using Transaction = v1::archive::Transaction;

// The newest. An object has the oldest format that can say what it must, so that an earlier release
// reads all that it understands, and refuses the rest.
inline constexpr uint32_t kArchiveFormat = 3;
inline constexpr uint32_t kWritableFormat = 3;
inline constexpr size_t kSealBytes = 16;
inline constexpr const char* kWrittenPackPrefix = "live/data/";
inline constexpr const char* kSharedPackPrefix = "shared/";
inline constexpr const char* kRootKey = "kestrelfs-archive";
// There once the archive may have the only copy of a file.
inline constexpr const char* kSourceRemovedKey = "source-removed";

std::string JournalPrefix(uint32_t shard);
std::string JournalKey(uint32_t shard, uint64_t number);
// Of all the packs that were written under one claim, except the shared ones.
std::string PackPrefix(uint32_t shard, uint64_t claim);
std::string PackKey(const Pack& pack);

uint32_t ShardOf(std::string_view path, const v1::archive::Root& root);
uint64_t ChecksumOf(std::string_view bytes);

// The checksum covers the key, so an object in the wrong place fails as a damaged one does.
std::string Seal(std::string_view key, const google::protobuf::MessageLite& record,
                 uint32_t format = 1);
// Gives the format. EBADMSG if it is damaged, and ENOTSUP for a newer format.
absl::StatusOr<uint32_t> Unseal(std::string_view key, std::string_view bytes,
                                google::protobuf::MessageLite& record);
absl::Status ReadSealed(s3::ObjectStore& store, const std::string& key,
                        google::protobuf::MessageLite& record, uint32_t* format = nullptr);
// The oldest format that can hold its changes.
uint32_t FormatFor(const Transaction& transaction);

// How many bytes a piece gives its file, and where they end there.
inline uint64_t SizeOf(const Piece& piece) { return piece.length() - piece.skip() - piece.cut(); }
inline uint64_t EndOf(const Piece& piece) { return piece.file_offset() + SizeOf(piece); }

// Whether they are in order, and within the file.
bool HasSoundPieces(const Entry& entry);
// Whether a table could have been written by a mover. No name in one leads out of its directory.
bool IsSound(const Table& table);
// `stored` is the bytes at the piece's place. EBADMSG names the object.
absl::Status CheckPiece(const s3::ObjectStore& store, const Piece& piece, std::string_view stored);
// What they give their files, in step with `pieces`, and checked. Those that lie close together
// take one request.
absl::StatusOr<std::vector<std::string>> FetchPieces(s3::ObjectStore& store,
                                                     std::span<const Piece* const> pieces);

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_FORMAT_H_
