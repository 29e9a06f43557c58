#include "tools/transfer/load.h"

#include <fcntl.h>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/threads/parallel.h"
#include "libfs/namespace/path_error.h"
#include "libfs/upload.h"
#include "tools/transfer/bucket/linking.h"
#include "tools/transfer/bucket/object_input.h"
#include "tools/transfer/xattrs.h"

namespace kestrelfs::transfer {

namespace {

// Empty for a file that comes from no object.
std::string TagOf(const Item& item) {
  const Entry& entry = item.entry;
  if (entry.object == nullptr) return "";
  return item.linked ? entry.object->LinkTag(entry.offset.value_or(0), entry.size)
                     : entry.object->CopyTag();
}

WriteOptions OptionsFor(const Item& item) {
  const Entry& entry = item.entry;
  WriteOptions options{.mode = KeptPermissions(entry),
                       .apply_umask = false,
                       .mtime_ns = entry.mtime_ns,
                       .recreate = true};
  if (entry.xattrs.empty() && entry.object == nullptr) return options;
  // A read-only file takes attributes only before its mode. Others may still inherit an ACL.
  const bool exact = (entry.mode & S_IWUSR) == 0 || std::ranges::any_of(entry.xattrs, IsAccessAcl);
  options.extras = std::make_shared<WriteExtras>(
      WriteExtras{.content_tag = TagOf(item), .xattrs = entry.xattrs, .exact_mode = exact});
  return options;
}

bool HasXattrsOf(const absl::StatusOr<std::vector<Xattr>>& present, const Entry& entry) {
  return present.ok() && std::ranges::all_of(entry.xattrs, [&](const Xattr& wanted) {
           const auto found = std::ranges::find(*present, wanted.name, &Xattr::name);
           return found == present->end() ? IsEmptyAcl(wanted) : found->value == wanted.value;
         });
}

bool LooksWhole(const absl::StatusOr<FileInfo>& info, const Item& item) {
  const Entry& entry = item.entry;
  if (!info.ok() || !info->is_file() || info->size != entry.size ||
      info->linked_bytes != (item.linked ? entry.size : 0))
    return false;
  if (const std::string tag = TagOf(item); !tag.empty()) return info->content_tag == tag;
  return info->mode == (S_IFREG | KeptPermissions(entry)) && info->mtime_ns == entry.mtime_ns;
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
  KFS_ASSIGN_OR_RETURN(const Reader read, OpenLocalFile(item.local_path));
  item.data.resize(item.entry.size + 1);
  KFS_ASSIGN_OR_RETURN(const size_t count, read(item.data));
  item.data.resize(count);
  return count <= item.entry.size;
}

// Moves the files that are already there out of `files`, unless their bytes must yet be compared.
std::vector<Item*> TakeWhole(const libfs::TreeClient& tree, std::vector<Item*>& files) {
  std::vector<Item*> asked;
  std::vector<Item*> whole;
  std::vector<Item*> with_xattrs;
  for (Item* item : std::exchange(files, {})) (item->may_exist ? asked : files).push_back(item);
  const auto infos = tree.client().StatMany(PathsOf(asked), {.follow_symlinks = false});
  for (size_t i = 0; i < asked.size(); ++i) {
    const Entry& entry = asked[i]->entry;
    (!LooksWhole(infos[i], *asked[i]) ? files
     : entry.xattrs.empty()           ? whole
                                      : with_xattrs)
        .push_back(asked[i]);
  }
  const std::vector<std::string> paths = PathsOf(with_xattrs);
  for (size_t at = 0; at < paths.size(); at += kXattrWindow) {
    const auto present =
        tree.GetXattrsMany(std::span(paths).subspan(at, std::min(kXattrWindow, paths.size() - at)));
    for (size_t i = 0; i < present.size(); ++i) {
      Item* const item = with_xattrs[at + i];
      (HasXattrsOf(present[i], item->entry) ? whole : files).push_back(item);
    }
  }
  return whole;
}

// Gives the files of objects their `data`. The statuses are in step with them.
absl::StatusOr<std::vector<absl::Status>> FetchObjects(const std::vector<Item*>& files,
                                                       size_t requests) {
  std::vector<std::pair<size_t, uint64_t>> parts;  // Each one's file and offset.
  for (size_t i = 0; i < files.size(); ++i) {
    const Entry& entry = files[i]->entry;
    if (entry.object == nullptr) continue;
    if (entry.size > kUploadPartBytes) files[i]->data.resize(entry.size);
    for (uint64_t at = 0; at < entry.size; at += kUploadPartBytes) parts.emplace_back(i, at);
  }
  std::vector<absl::Status> outcomes(parts.size());
  KFS_RETURN_IF_ERROR(InParallel(parts.size(), requests, [&](size_t i) {
    const auto [file, at] = parts[i];
    Item& item = *files[file];
    absl::StatusOr<std::string> bytes =
        item.entry.object->Read(at, std::min<uint64_t>(kUploadPartBytes, item.entry.size - at));
    outcomes[i] = bytes.status();
    if (!bytes.ok()) return IsObjectsOwnFault(bytes.status()) ? absl::OkStatus() : bytes.status();
    if (bytes->size() == item.entry.size) {
      item.data = *std::move(bytes);
    } else {
      bytes->copy(item.data.data() + at, bytes->size());
    }
    return absl::OkStatus();
  }));
  std::vector<absl::Status> statuses(files.size());
  for (size_t i = 0; i < parts.size(); ++i) statuses[parts[i].first].Update(outcomes[i]);
  return statuses;
}

absl::StatusOr<uint64_t> StoreLinked(const libfs::TreeClient& tree, std::vector<Item*> files) {
  const size_t unchanged = TakeWhole(tree, files).size();
  if (files.empty()) return unchanged;
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, tree.context().session());
  std::vector<WriteOptions> options;
  std::vector<libfs::Upload> uploads;
  options.reserve(files.size());
  uploads.reserve(files.size());
  for (const Item* item : files)
    uploads.push_back(
        {item->path, &options.emplace_back(OptionsFor(*item)), LinkedContent(item->entry)});
  // An outage is in the statuses too.
  libfs::Publish(tree.context(), session->transport(), uploads).IgnoreError();
  for (const libfs::Upload& upload : uploads)
    KFS_RETURN_IF_ERROR(libfs::About(upload.path, upload.status));
  return unchanged;
}

absl::StatusOr<LoadOutcome> StoreFiles(const libfs::TreeClient& tree, std::vector<Item*> files,
                                       size_t requests) {
  const Client& client = tree.client();
  const size_t total = files.size();
  std::vector<Item*> whole = TakeWhole(tree, files);
  std::erase_if(whole, [](const Item* item) { return !item->compare; });
  const std::vector<absl::StatusOr<Buffer>> old = client.ReadMany(PathsOf(whole));
  files.insert(files.begin(), whole.begin(), whole.end());

  KFS_ASSIGN_OR_RETURN(const std::vector<absl::Status> fetched, FetchObjects(files, requests));
  LoadOutcome outcome;
  std::vector<WriteItem> writes;
  size_t streamed = 0;
  for (size_t i = 0; i < files.size(); ++i) {
    Item& item = *files[i];
    KFS_ASSIGN_OR_RETURN(const bool fits, ReadLocal(item));
    if (!fetched[i].ok()) {
      outcome.unreadable.push_back(fetched[i]);
    } else if (!fits) {
      KFS_ASSIGN_OR_RETURN(const Reader read, OpenLocalFile(item.local_path));
      KFS_RETURN_IF_ERROR(client.WriteFileFrom(item.path, read, OptionsFor(item)));
      ++streamed;
    } else if (i >= old.size() || !old[i].ok() || old[i]->view() != item.data) {
      writes.push_back({item.path, item.data, OptionsFor(item)});
    }
  }
  KFS_RETURN_IF_ERROR(FirstFailure(client.WriteMany(writes)));
  outcome.unchanged = total - writes.size() - streamed - outcome.unreadable.size();
  return outcome;
}

absl::Status StoreSymlinks(const libfs::TreeClient& tree, const std::vector<Item*>& links) {
  const std::vector<std::string> paths = PathsOf(links);
  std::vector<std::string> targets;
  std::vector<AttributeChange> times;
  std::vector<std::span<const Xattr>> xattrs;
  for (const Item* link : links) {
    targets.push_back(link->entry.link);
    times.push_back({.mtime_ns = link->entry.mtime_ns, .follow_symlinks = false});
    xattrs.emplace_back(link->entry.xattrs);
  }
  const std::vector<absl::Status> made = tree.SymlinkMany(targets, paths);
  std::vector<Item*> taken;
  for (size_t i = 0; i < made.size(); ++i) {
    if (ErrnoOf(made[i]) != EEXIST) KFS_RETURN_IF_ERROR(made[i]);
    if (!made[i].ok()) taken.push_back(links[i]);
  }
  const auto old = tree.ReadLinkMany(PathsOf(taken));
  std::vector<std::string> wrong;
  targets.clear();
  for (size_t i = 0; i < taken.size(); ++i) {
    if (old[i].value_or("") == taken[i]->entry.link) continue;
    wrong.push_back(taken[i]->path);
    targets.push_back(taken[i]->entry.link);
  }
  // Each that has gone gets its successor, even if another could not go.
  absl::Status replaced = FirstFailure(tree.UnlinkMany(wrong));
  replaced.Update(FirstFailure(tree.SymlinkMany(targets, wrong)));
  KFS_RETURN_IF_ERROR(replaced);
  KFS_RETURN_IF_ERROR(StoreXattrs(tree, paths, xattrs));
  return FirstFailure(tree.client().SetAttributesMany(paths, times));
}

// Starts to replace a file, with the first `length` bytes that `old` has.
absl::StatusOr<std::unique_ptr<AtomicWriter>> StartFrom(const Client& client, const Item& item,
                                                        File* old, uint64_t length) {
  KFS_ASSIGN_OR_RETURN(auto writer, client.OpenAtomic(item.path, OptionsFor(item)));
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

absl::StatusOr<LoadOutcome> StoreLoad(const libfs::TreeClient& tree, std::vector<Item>& items,
                                      size_t requests) {
  std::vector<Item*> files;
  std::vector<Item*> linked;
  std::vector<Item*> symlinks;
  for (Item& item : items)
    (S_ISLNK(item.entry.mode) ? symlinks : item.linked ? linked : files).push_back(&item);
  KFS_RETURN_IF_ERROR(StoreSymlinks(tree, symlinks));
  KFS_ASSIGN_OR_RETURN(const uint64_t unchanged, StoreLinked(tree, std::move(linked)));
  KFS_ASSIGN_OR_RETURN(LoadOutcome outcome, StoreFiles(tree, std::move(files), requests));
  outcome.unchanged += unchanged;
  return outcome;
}

LoadOutcome SurveyLoad(const libfs::TreeClient& tree, std::vector<Item>& items) {
  std::vector<Item*> files;
  for (Item& item : items) {
    if (S_ISREG(item.entry.mode)) files.push_back(&item);
  }
  return {TakeWhole(tree, files).size()};
}

absl::StatusOr<bool> StoreStream(const libfs::TreeClient& tree, const Item& item,
                                 const Reader& read, const std::function<void()>& on_failure) {
  const Client& client = tree.client();
  std::unique_ptr<File> old;
  if (item.may_exist && LooksWhole(client.Lstat(item.path), item) &&
      (item.entry.xattrs.empty() ||
       HasXattrsOf(tree.GetXattrsMany({&item.path, 1}).front(), item.entry))) {
    if (!item.compare) return true;
    old = client.Open(item.path, O_RDONLY | O_NOFOLLOW).value_or(nullptr);
  }
  // An archive cannot be read twice, but up to the first difference the old file has its bytes.
  std::unique_ptr<AtomicWriter> writer;
  uint64_t same = 0;
  std::string theirs;
  absl::Status status = Pump(read, [&](std::string_view bytes) {
    if (writer == nullptr) {
      theirs.resize(bytes.size());
      if (old != nullptr && old->Read(theirs).value_or(0) == bytes.size() && theirs == bytes) {
        same += bytes.size();
        return absl::OkStatus();
      }
      KFS_ASSIGN_OR_RETURN(writer, StartFrom(client, item, old.get(), same));
    }
    return writer->Write(bytes);
  });
  if (status.ok() && writer != nullptr) status = writer->Commit();
  if (status.ok()) return writer == nullptr;
  on_failure();
  return status;
}

absl::StatusOr<LoadOutcome> StoreObject(const libfs::TreeClient& tree, const Item& item,
                                        size_t requests) {
  ObjectInput object(item.entry.object, requests - 1, /*whole=*/true);
  const absl::StatusOr<bool> unchanged = StoreStream(tree, item, object.AsReader(), [] {});
  if (IsObjectsOwnFault(object.failure())) return LoadOutcome{0, {object.failure()}};
  KFS_RETURN_IF_ERROR(unchanged.status());
  return LoadOutcome{*unchanged ? 1U : 0U};
}

}  // namespace kestrelfs::transfer
