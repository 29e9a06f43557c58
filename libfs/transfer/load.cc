#include "libfs/transfer/load.h"

#include <fcntl.h>

#include "common/interrupt.h"
#include "common/limits.h"
#include "common/local_file.h"

namespace kestrelfs::transfer {

namespace {

WriteOptions OptionsFor(const Entry& entry) {
  return {.mode = KeptPermissions(entry),
          .apply_umask = false,
          .mtime_ns = entry.mtime_ns,
          .recreate = true};
}

bool LooksWhole(const absl::StatusOr<FileInfo>& info, const Entry& entry) {
  return info.ok() && info->mode == (S_IFREG | KeptPermissions(entry)) &&
         info->size == entry.size && info->mtime_ns == entry.mtime_ns;
}

std::vector<std::string> PathsOf(const std::vector<Item*>& items) {
  std::vector<std::string> paths;
  paths.reserve(items.size());
  for (const Item* item : items) paths.push_back(item->path);
  return paths;
}

// Returns false if the file has outgrown the size that it was listed with.
absl::StatusOr<bool> ReadLocal(Item& item) {
  if (item.local_path.empty()) return true;
  if (InterruptScope::Poll()) return Error(EINTR);
  KFS_ASSIGN_OR_RETURN(const LocalFile file,
                       LocalFile::Open(item.local_path, O_RDONLY | O_NOFOLLOW));
  item.data.resize(item.entry.size + 1);
  KFS_ASSIGN_OR_RETURN(const size_t count, file.Read(item.data));
  item.data.resize(count);
  return count <= item.entry.size;
}

// Moves the files that are already there out of `files`, unless their bytes must yet be compared.
std::vector<Item*> TakeWhole(const Client& client, std::vector<Item*>& files) {
  std::vector<Item*> asked;
  std::vector<Item*> whole;
  for (Item* item : std::exchange(files, {})) (item->may_exist ? asked : files).push_back(item);
  const auto infos = client.StatMany(PathsOf(asked), {.follow_symlinks = false});
  for (size_t i = 0; i < asked.size(); ++i)
    (LooksWhole(infos[i], asked[i]->entry) ? whole : files).push_back(asked[i]);
  return whole;
}

absl::StatusOr<uint64_t> StoreFiles(const Client& client, std::vector<Item*> files) {
  const size_t total = files.size();
  std::vector<Item*> whole = TakeWhole(client, files);
  std::erase_if(whole, [](const Item* item) { return !item->compare; });
  const std::vector<absl::StatusOr<Buffer>> old = client.ReadMany(PathsOf(whole));
  files.insert(files.begin(), whole.begin(), whole.end());

  std::vector<WriteItem> writes;
  size_t streamed = 0;
  for (size_t i = 0; i < files.size(); ++i) {
    Item& item = *files[i];
    KFS_ASSIGN_OR_RETURN(const bool fits, ReadLocal(item));
    if (!fits) {
      KFS_ASSIGN_OR_RETURN(const Reader read, OpenLocalFile(item.local_path));
      KFS_RETURN_IF_ERROR(client.WriteFileFrom(item.path, read, OptionsFor(item.entry)));
      ++streamed;
    } else if (i >= old.size() || !old[i].ok() || old[i]->view() != item.data) {
      writes.push_back({item.path, item.data, OptionsFor(item.entry)});
    }
  }
  KFS_RETURN_IF_ERROR(FirstFailure(client.WriteMany(writes)));
  return total - writes.size() - streamed;
}

absl::Status StoreSymlinks(const Client& client, const std::vector<Item*>& links) {
  const std::vector<std::string> paths = PathsOf(links);
  std::vector<std::string> targets;
  std::vector<AttributeChange> times;
  for (const Item* link : links) {
    targets.push_back(link->entry.link);
    times.push_back({.mtime_ns = link->entry.mtime_ns, .follow_symlinks = false});
  }
  const std::vector<absl::Status> made = client.SymlinkMany(targets, paths);
  for (size_t i = 0; i < made.size(); ++i) {
    if (ErrnoOf(made[i]) != EEXIST) {
      KFS_RETURN_IF_ERROR(made[i]);
    } else if (client.ReadLink(paths[i]).value_or("") != targets[i]) {
      KFS_RETURN_IF_ERROR(client.Unlink(paths[i]));
      KFS_RETURN_IF_ERROR(client.Symlink(targets[i], paths[i]));
    }
  }
  return FirstFailure(client.SetAttributesMany(paths, times));
}

// Starts to replace a file, with the first `length` bytes that `old` has.
absl::StatusOr<std::unique_ptr<AtomicWriter>> StartFrom(const Client& client, const Item& item,
                                                        File* old, uint64_t length) {
  KFS_ASSIGN_OR_RETURN(auto writer, client.OpenAtomic(item.path, OptionsFor(item.entry)));
  std::string piece;
  for (uint64_t at = 0; at < length; at += piece.size()) {
    piece.resize(std::min<uint64_t>(kMiB, length - at));
    KFS_ASSIGN_OR_RETURN(const size_t count, old->Pread(piece, at));
    if (count < piece.size()) return Error(ESTALE, "a file was changed during the import");
    KFS_RETURN_IF_ERROR(writer->Write(piece));
  }
  return writer;
}

}  // namespace

absl::StatusOr<Reader> OpenLocalFile(const std::string& path) {
  KFS_ASSIGN_OR_RETURN(LocalFile opened, LocalFile::Open(path, O_RDONLY | O_NOFOLLOW));
  return [file = std::make_shared<LocalFile>(std::move(opened))](std::span<char> buffer) {
    return file->Read(buffer);
  };
}

absl::StatusOr<uint64_t> StoreLoad(const Client& client, std::vector<Item>& items) {
  std::vector<Item*> files;
  std::vector<Item*> links;
  for (Item& item : items) (S_ISLNK(item.entry.mode) ? links : files).push_back(&item);
  KFS_RETURN_IF_ERROR(StoreSymlinks(client, links));
  return StoreFiles(client, std::move(files));
}

absl::StatusOr<bool> StoreStream(const Client& client, const Item& item, const Reader& read) {
  std::unique_ptr<File> old;
  if (item.may_exist && LooksWhole(client.Lstat(item.path), item.entry)) {
    if (!item.compare) return true;
    old = client.Open(item.path, O_RDONLY | O_NOFOLLOW).value_or(nullptr);
  }
  // An archive cannot be read twice, but up to the first difference the old file has its bytes.
  std::unique_ptr<AtomicWriter> writer;
  uint64_t same = 0;
  std::string theirs;
  KFS_RETURN_IF_ERROR(Pump(read, [&](std::string_view bytes) {
    if (writer == nullptr) {
      theirs.resize(bytes.size());
      if (old != nullptr && old->Read(theirs).value_or(0) == bytes.size() && theirs == bytes) {
        same += bytes.size();
        return absl::OkStatus();
      }
      KFS_ASSIGN_OR_RETURN(writer, StartFrom(client, item, old.get(), same));
    }
    return writer->Write(bytes);
  }));
  if (writer == nullptr) return true;
  KFS_RETURN_IF_ERROR(writer->Commit());
  return false;
}

}  // namespace kestrelfs::transfer
