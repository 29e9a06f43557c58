// The operations on one inode. Whoever asks has checked the permissions.
#include <sys/stat.h>

#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "frontends/archive/writable/attributes.h"
#include "frontends/archive/writable/leader/draft.h"

namespace kestrelfs::archive::live {

namespace {

absl::Status CheckLease(Draft& draft, bool exclusive) {
  return draft.directory.leases.Check(draft.request.inode(), draft.request.from(), exclusive,
                                      *draft.reply.mutable_holders());
}

// It ends with the leader's own, so none is left when another takes over by force.
void GrantLease(Draft& draft, bool exclusive) {
  draft.reply.set_lease_ms(WholeMillis(draft.directory.leases.Grant(
      draft.request.inode(), draft.request.from(), exclusive, draft.journal.lease_end())));
}

absl::Status CheckRegular(const Entry& inode) {
  if (S_ISREG(inode.mode())) return absl::OkStatus();
  return Error(S_ISDIR(inode.mode()) ? EISDIR : EINVAL);
}

void ChangeContent(Entry& file, uint64_t size, int64_t mtime_ns) {
  file.set_size(size);
  file.set_mtime_ns(mtime_ns);
  file.set_version(RandomId());
  file.clear_content_tag();
}

absl::Status SetAttributes(Draft& draft, const Entry& inode, const Request::Set& set) {
  if (set.has_size()) KFS_RETURN_IF_ERROR(CheckRegular(inode));
  if (set.size() > kMaxFileBytes) return Error(EFBIG);
  KFS_RETURN_IF_ERROR(CheckLease(draft, set.has_size()));
  Entry& changed = draft.Alter(draft.directory, inode);
  if (set.has_size()) {
    ChangeContent(changed, set.size(), draft.now);
    changed.set_truncation(changed.version());
  }
  if (set.has_mode()) ChangeMode(set.mode(), changed);
  if (set.has_uid()) changed.set_uid(set.uid());
  if (set.has_gid()) changed.set_gid(set.gid());
  if (set.has_atime_ns()) changed.set_atime_ns(set.atime_ns());
  if (set.has_mtime_ns()) changed.set_mtime_ns(set.mtime_ns());
  if (set.has_xattr()) KFS_RETURN_IF_ERROR(ChangeXattr(set.xattr(), changed));
  if (set.drop_setgid()) changed.set_mode(changed.mode() & ~S_ISGID);
  draft.Answer(draft.request.directory(), changed);
  return absl::OkStatus();
}

absl::Status HoldFile(Draft& draft, const Entry& file, const Request::Hold& hold) {
  KFS_RETURN_IF_ERROR(CheckRegular(file));
  KFS_RETURN_IF_ERROR(CheckLease(draft, hold.exclusive()));
  GrantLease(draft, hold.exclusive());
  draft.Answer(draft.request.directory(), file);
  if (file.version() != hold.known_version())
    *draft.reply.mutable_found()->mutable_entry()->mutable_pieces() = file.pieces();
  return absl::OkStatus();
}

void ReleaseFile(Draft& draft, const Entry* file, bool closed) {
  const uint64_t inode = draft.request.inode();
  draft.directory.leases.Release(inode, draft.request.from(), closed || file == nullptr);
  if (closed && file != nullptr && S_ISREG(file->mode()) && file->links() == 0 &&
      !draft.directory.leases.IsOpen(inode))
    draft.EditOf(draft.directory).add_deleted_inodes(inode);
}

absl::Status WriteToFile(Draft& draft, const Entry& file, const Request::Write& write) {
  KFS_RETURN_IF_ERROR(CheckRegular(file));
  if (write.bytes().size() > kMaxInlineWriteBytes ||
      write.bytes().empty() == write.pieces().empty())
    return Error(EINVAL, "a write is malformed");
  if (write.offset() > kMaxFileBytes - write.bytes().size()) return Error(EFBIG);
  if (static_cast<size_t>(file.pieces_size()) + write.pieces().size() >= kMaxPiecesOfFile)
    return Error(EFBIG, Cat("a file of an archive has at most ", kMaxPiecesOfFile, " pieces"));
  KFS_RETURN_IF_ERROR(CheckLease(draft, /*exclusive=*/true));
  if (write.has_version() && write.version() != file.version()) return Error(kFileChanged);
  Entry& changed = draft.Alter(draft.directory, file);
  *changed.mutable_pieces() = write.pieces();
  if (!write.bytes().empty()) {
    Piece& piece = *changed.add_pieces() = draft.journal.AddBytes(write.bytes());
    piece.set_file_offset(write.offset());
  }
  const uint64_t shift = write.append() ? file.size() - changed.pieces(0).file_offset() : 0;
  for (Piece& piece : *changed.mutable_pieces()) piece.set_file_offset(piece.file_offset() + shift);
  *draft.reply.mutable_pieces() = changed.pieces();
  ChangeContent(changed, std::max(file.size(), EndOf(*changed.pieces().rbegin())),
                write.mtime_ns());
  if (const uint64_t token = draft.request.token(); token != 0)
    changed.set_version(token + draft.journal.writer());
  if (changed.size() > kMaxFileBytes || !HasSoundPieces(changed))
    return Error(EINVAL, "a write is malformed");
  GrantLease(draft, /*exclusive=*/true);
  draft.reply.set_old_version(file.version());
  draft.Answer(draft.request.directory(), changed);
  return absl::OkStatus();
}

}  // namespace

absl::Status RunInodeOperation(Draft& draft) {
  const Request& request = draft.request;
  const Entry* const inode = draft.directory.table.FindInode(request.inode());
  if (request.has_release()) {
    ReleaseFile(draft, inode, request.release().closed());
    return absl::OkStatus();
  }
  if (inode == nullptr) return Error(ESTALE, "another writer has removed or moved the file");
  switch (request.op_case()) {
    case Request::kGet:
      KFS_RETURN_IF_ERROR(CheckLease(draft, /*exclusive=*/false));
      draft.Answer(request.directory(), *inode);
      return absl::OkStatus();
    case Request::kSet:
      return SetAttributes(draft, *inode, request.set());
    case Request::kHold:
      return HoldFile(draft, *inode, request.hold());
    case Request::kWrite:
      return WriteToFile(draft, *inode, request.write());
    case Request::kLocate:
      draft.reply.set_sequence(draft.directory.sequence);
      return absl::OkStatus();
    default:
      return Error(ENOTSUP,
                   "the directory's leader does not know this call; upgrade its KestrelFS");
  }
}

}  // namespace kestrelfs::archive::live
