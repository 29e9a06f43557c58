#include "frontends/archive/sender.h"

#include "common/base/path.h"
#include "kestrelfs/error.h"

namespace kestrelfs::archive {

namespace {

// Each batch reads the tables of its first names again.
constexpr size_t kLaterNamesAtOnce = 8 * kBatchWindow;

bool IsSameState(const Entry& a, const Entry& b) {
  return a.inode() == b.inode() && a.version() == b.version() && a.ctime_ns() == b.ctime_ns() &&
         a.mtime_ns() == b.mtime_ns() && a.size() == b.size();
}

bool IsGone(const absl::Status& status) {
  return ErrnoOf(status) == ENOENT || ErrnoOf(status) == ENOTDIR;
}

// As against an outage.
bool IsAboutOneFile(const absl::Status& status) {
  const int error = ErrnoOf(status);
  return IsGone(status) || error == EACCES || error == EIO || error == EISDIR || error == ELOOP ||
         error == ENXIO || error == ESTALE;
}

absl::Status Replaced(const std::string& path) {
  return Error(ESTALE, Cat(Quote(path), " was replaced while it was being archived; run it again"));
}

}  // namespace

bool IsCurrent(const Entry& entry, const FileInfo& info) {
  return entry.inode() == info.inode && entry.version() == info.version &&
         entry.ctime_ns() == info.ctime_ns && entry.mtime_ns() == info.mtime_ns &&
         entry.size() == info.size && entry.content_tag() == info.content_tag;
}

absl::Status Describe(const Client& client, const std::string& path, const FileInfo& info,
                      Entry& entry) {
  entry.set_mode(info.mode);
  entry.set_uid(info.uid);
  entry.set_gid(info.gid);
  entry.set_size(info.size);
  entry.set_atime_ns(info.atime_ns);
  entry.set_mtime_ns(info.mtime_ns);
  entry.set_ctime_ns(info.ctime_ns);
  entry.set_rdev(info.rdev);
  entry.set_inode(info.inode);
  entry.set_version(info.version);
  entry.set_links(info.nlink);
  entry.set_content_tag(info.content_tag);
  if (info.is_symlink()) {
    KFS_ASSIGN_OR_RETURN(*entry.mutable_link_target(), client.ReadLink(path));
  }
  if (!info.has_xattrs) return absl::OkStatus();
  KFS_ASSIGN_OR_RETURN(const std::vector<std::string> names,
                       client.ListXattrs(path, info.is_directory()));
  for (const std::string& name : names) {
    absl::StatusOr<std::string> value = client.GetXattr(path, name, info.is_directory());
    if (ErrnoOf(value.status()) == ENODATA) continue;
    entry.add_xattrs()->set_name(name);
    KFS_ASSIGN_OR_RETURN(*entry.mutable_xattrs()->rbegin()->mutable_value(), std::move(value));
  }
  return absl::OkStatus();
}

absl::StatusOr<Lease*> Sender::lease() {
  if (lease_ == nullptr) {
    KFS_ASSIGN_OR_RETURN(lease_, Lease::Take(store_, shard_, options_.lease));
  }
  return lease_.get();
}

absl::Status Sender::Skip(const absl::Status& cause) {
  if (!IsAboutOneFile(cause)) return cause;
  if (!IsGone(cause)) progress_.Fail(cause);
  return absl::OkStatus();
}

absl::Status Sender::Run(const std::vector<std::string>& directories) {
  if (shard_.lease_ms() != 0)
    KFS_RETURN_IF_ERROR(lease().status());  // To settle a dead mover's journal.
  for (std::span<const std::string> rest = directories; !rest.empty();) {
    absl::StatusOr<std::vector<Table>> tables =
        shard_.ReadTables(store_, rest.first(shard_.RunLength(rest)));
    // A table that is missing may have been replaced. If so, there is no lease to be had.
    if (ErrorNumber(tables.status()) == ENOENT) {
      KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> later,
                           Shard::ListJournal(store_, shard_.number(), shard_.last()));
      if (lease_ == nullptr && !later.empty()) return Error(kLeaseLost);
    }
    KFS_RETURN_IF_ERROR(tables.status());
    for (const Table& table : *tables) KFS_RETURN_IF_ERROR(SendDirectory(table));
    rest = rest.subspan(tables->size());
  }
  KFS_RETURN_IF_ERROR(SendLaterNames());
  KFS_RETURN_IF_ERROR(SendLoad());
  if (options_.mirror) {
    for (const std::string& path : shard_.Directories()) {
      if (std::ranges::binary_search(directories, path)) continue;
      // It may have been made since the walk, and archived by another mover.
      const absl::StatusOr<FileInfo> info = client_.Lstat(Below(source_, path));
      if (info.ok() ? info->is_directory()
                    : !IsGone(info.status()) && ErrnoOf(info.status()) != ELOOP)
        continue;
      KFS_ASSIGN_OR_RETURN(Lease* const held, lease());
      held->Change(path).set_dropped(true);
    }
  }
  return lease_ == nullptr ? absl::OkStatus() : lease_->Checkpoint(/*give_up=*/true);
}

absl::Status Sender::SendDirectory(const Table& old) {
  const std::string& directory = old.path();
  const std::string path = Below(source_, directory);
  if (!shard_.Has(directory)) {
    KFS_ASSIGN_OR_RETURN(Lease* const held, lease());
    held->Change(directory);
  }
  std::vector<bool> present(old.entries_size());
  auto send = [&](const std::string& name, const FileInfo& info) {
    const auto before =
        std::partition_point(old.entries().begin(), old.entries().end(),
                             [&](const Entry& entry) { return entry.name() < name; });
    const bool known = before != old.entries().end() && before->name() == name;
    if (known) present[before - old.entries().begin()] = true;
    if (scope_.links.IsLater(JoinPath(directory, name)) != scope_.later_names)
      return absl::OkStatus();
    return SendEntry(directory, name, info, known ? &*before : nullptr);
  };
  if (directory == "/") {
    KFS_ASSIGN_OR_RETURN(const FileInfo top, client_.Stat(path, {.exact_directories = true}));
    KFS_RETURN_IF_ERROR(send("", top));
  }
  bool whole = true;
  for (DirCursor cursor; !cursor.done;) {
    const absl::StatusOr<std::vector<DirEntry>> page =
        client_.ReadDirPage(path, cursor, {.with_info = true, .exact_directories = true});
    if (!page.ok()) return Skip(page.status());
    for (const DirEntry& entry : *page) {
      whole &= entry.info.has_value();
      if (!entry.info && scope_.later_names) continue;  // It has been named already.
      KFS_RETURN_IF_ERROR(entry.info ? send(entry.name, *entry.info)
                                     : Skip(Error(EIO, Cat(Quote(JoinPath(path, entry.name)),
                                                           " has a damaged record"))));
    }
  }
  for (int i = 0; options_.mirror && whole && i < old.entries_size(); ++i) {
    if (present[i]) continue;
    KFS_ASSIGN_OR_RETURN(Lease* const held, lease());
    held->Change(directory).add_removed(old.entries(i).name());
  }
  return absl::OkStatus();
}

absl::Status Sender::SendEntry(const std::string& directory, const std::string& name,
                               const FileInfo& info, const Entry* old) {
  if (old != nullptr && IsCurrent(*old, info)) {
    if (!name.empty()) progress_.Count(info.mode, info.size, /*unchanged=*/true);
    return absl::OkStatus();
  }
  KFS_RETURN_IF_ERROR(lease().status());
  Pending pending{
      directory, JoinPath(Below(source_, directory), name), {}, old == nullptr ? Entry() : *old};
  pending.entry.set_name(name);
  if (const absl::Status described = Describe(client_, pending.path, info, pending.entry);
      !described.ok())
    return Skip(described);
  // Its other names may have left the source, and still be in the archive.
  if (pending.old.inode() == info.inode && !info.is_directory() && !options_.mirror)
    pending.entry.set_links(std::max(info.nlink, pending.old.links()));
  if (!info.is_file() || info.size == 0) return Enter(pending);
  pending.shared = scope_.links.IsFirst(JoinPath(directory, name));
  if (!scope_.later_names) return SendContent(pending);
  later_names_.push_back(std::move(pending));
  return later_names_.size() == kLaterNamesAtOnce ? SendLaterNames() : absl::OkStatus();
}

// The lease is held by now, as hard_links.h demands.
absl::Status Sender::SendLaterNames() {
  std::vector<Pending> names = std::exchange(later_names_, {});
  std::vector<std::string_view> paths;
  paths.reserve(names.size());
  for (const Pending& name : names)
    paths.push_back(scope_.links.FirstNameOf(JoinPath(name.directory, name.entry.name())));
  KFS_ASSIGN_OR_RETURN(std::vector<Entry> firsts, ReadSharedEntries(archive_, paths));
  for (size_t i = 0; i < names.size(); ++i) {
    // A file that has changed since its first name was sent gets a copy of its own.
    const bool same = IsSameState(firsts[i], names[i].entry);
    if (same) names[i].entry.mutable_pieces()->Swap(firsts[i].mutable_pieces());
    KFS_RETURN_IF_ERROR(same ? Enter(names[i]) : SendContent(names[i]));
  }
  return absl::OkStatus();
}

absl::Status Sender::SendContent(Pending& file) {
  if (file.entry.size() > kArchivePieceBytes) return SendLarge(file);
  load_bytes_ += file.entry.size();
  load_.push_back(std::move(file));
  return load_.size() == kBatchWindow || load_bytes_ >= kMaxLoadBytes ? SendLoad()
                                                                      : absl::OkStatus();
}

// Bytes that are newer than the listing go with its version, so the next run looks at them again.
absl::Status Sender::SendLoad() {
  std::vector<Pending> load = std::exchange(load_, {});
  load_bytes_ = 0;
  std::vector<std::string> paths;
  paths.reserve(load.size());
  for (const Pending& file : load) paths.push_back(file.path);
  std::vector<std::string> contents(load.size());
  std::vector<uint64_t> inodes(load.size());
  const std::vector<absl::Status> read =
      client_.ReadManyInto(paths, [&](std::span<ReadSlot> slots) {
        for (ReadSlot& slot : slots) {
          if (slot.size > load[slot.index].entry.size()) continue;  // It has grown, by any amount.
          inodes[slot.index] = slot.inode;
          contents[slot.index].resize(slot.size);
          slot.data = contents[slot.index].data();
        }
      });
  KFS_RETURN_IF_ERROR(DropStaleTags(load));
  for (size_t i = 0; i < load.size(); ++i) {
    if (ErrnoOf(read[i]) == ENOMEM) {
      KFS_RETURN_IF_ERROR(SendLarge(load[i]));
      continue;
    }
    if (!read[i].ok() || inodes[i] != load[i].entry.inode()) {
      KFS_RETURN_IF_ERROR(Skip(read[i].ok() ? Replaced(paths[i]) : read[i]));
      continue;
    }
    const std::string_view bytes = contents[i];
    for (size_t at = 0; at < bytes.size(); at += kArchivePieceBytes)
      KFS_RETURN_IF_ERROR(AddPiece(load[i], at, bytes.substr(at, kArchivePieceBytes)));
    load[i].entry.set_size(bytes.size());
    KFS_RETURN_IF_ERROR(Enter(load[i]));
  }
  return absl::OkStatus();
}

absl::Status Sender::SendLarge(Pending& file) {
  const absl::StatusOr<std::unique_ptr<File>> opened =
      client_.Open(file.path, O_RDONLY | O_NOFOLLOW | kOpenToKeep);
  if (!opened.ok()) return Skip(opened.status());
  const FileInfo& info = (*opened)->opened_as();
  if (info.inode != file.entry.inode()) return Skip(Replaced(file.path));
  file.entry.set_size(info.size);
  std::string buffer(kArchivePieceBytes, '\0');
  for (uint64_t at = 0; at < info.size; at += kArchivePieceBytes) {
    const absl::StatusOr<uint64_t> data =
        info.holes == 0 ? at : (*opened)->Seek(static_cast<int64_t>(at), SEEK_DATA);
    if (ErrnoOf(data.status()) == ENXIO) break;
    at = data.value_or(at) / kArchivePieceBytes * kArchivePieceBytes;
    const absl::StatusOr<size_t> count =
        data.ok() ? (*opened)->Pread(std::span(buffer).first(std::min<uint64_t>(
                                         buffer.size(), info.size - std::min(at, info.size))),
                                     at)
                  : data.status();
    if (!count.ok()) return Skip(count.status());
    KFS_RETURN_IF_ERROR(AddPiece(file, at, {buffer.data(), *count}));
  }
  KFS_RETURN_IF_ERROR(DropStaleTags({&file, 1}));
  return Enter(file);
}

// A tag vouches for the content, so it must not go with bytes that were written after the listing.
absl::Status Sender::DropStaleTags(std::span<Pending> files) const {
  std::vector<std::string> paths;
  std::vector<Entry*> tagged;
  for (Pending& file : files) {
    if (file.entry.content_tag().empty()) continue;
    paths.push_back(file.path);
    tagged.push_back(&file.entry);
  }
  if (paths.empty()) return absl::OkStatus();
  const std::vector<absl::StatusOr<FileInfo>> infos =
      client_.StatMany(paths, {.follow_symlinks = false});
  for (size_t i = 0; i < tagged.size(); ++i) {
    if (!infos[i].ok() && !IsAboutOneFile(infos[i].status())) return infos[i].status();
    if (!infos[i].ok() || infos[i]->inode != tagged[i]->inode() ||
        infos[i]->content_tag != tagged[i]->content_tag())
      tagged[i]->clear_content_tag();
  }
  return absl::OkStatus();
}

absl::Status Sender::AddPiece(Pending& file, uint64_t offset, std::string_view bytes) {
  if (InterruptScope::Poll()) return Error(EINTR);
  if (bytes.find_first_not_of('\0') == std::string_view::npos) return absl::OkStatus();
  const auto& before = file.old.pieces();
  const auto same = std::partition_point(before.begin(), before.end(), [&](const Piece& piece) {
    return piece.file_offset() < offset;
  });
  Piece& piece = *file.entry.add_pieces();
  if (same != before.end() && same->file_offset() == offset && same->length() == bytes.size() &&
      (same->pack().shared() || !file.shared) && same->checksum() == ChecksumOf(bytes)) {
    piece = *same;
    return absl::OkStatus();
  }
  KFS_ASSIGN_OR_RETURN(piece, lease_->AddData(bytes, file.shared));
  piece.set_file_offset(offset);
  progress_.Update([&](JobReport& report) { report.sent_bytes += bytes.size(); });
  return absl::OkStatus();
}

absl::Status Sender::Enter(Pending& done) {
  if (!done.entry.name().empty())
    progress_.Count(done.entry.mode(), done.entry.size(), /*unchanged=*/false);
  *lease_->Change(done.directory).add_entries() = std::move(done.entry);
  return lease_->CommitIfDue();
}

}  // namespace kestrelfs::archive
