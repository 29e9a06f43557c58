#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/acl.h"
#include "frontends/archive/destination.h"
#include "frontends/archive/real_path.h"
#include "kestrelfs/error.h"

namespace kestrelfs::archive {

namespace {

// Restores into a cluster, through a client that must outlive it. Its leases are byte-range locks
// on the top directory, which MakeTop opens before the job's threads start.
class ClusterDestination final : public Destination {
 public:
  explicit ClusterDestination(const Client& caller)
      : caller_(caller),
        confined_(caller.At({}, caller.user())),
        client_(*confined_),
        uid_(caller.user().uid),
        gid_(caller.user().gid) {}

  absl::StatusOr<std::string> Resolve(const std::string& path) override {
    return RealPath(caller_, path);
  }

  bool keeps_tags() const override { return true; }

  std::vector<absl::StatusOr<FileInfo>> Look(std::span<const std::string> paths) override {
    return client_.StatMany(paths, {.follow_symlinks = false});
  }

  absl::Status MakeTop(const Item& top) override {
    KFS_RETURN_IF_ERROR(caller_.MakeDirs(ParentPath(top.path)));
    KFS_RETURN_IF_ERROR(MakeDirectories({&top, 1}));
    KFS_ASSIGN_OR_RETURN(top_, caller_.Open(top.path, O_RDONLY | O_DIRECTORY));
    return absl::OkStatus();
  }

  absl::Status MakeDirectories(std::span<const Item> directories) override {
    // The final mode where that is safe, since a later change takes the coordinator.
    std::map<uint32_t, std::vector<std::string>> by_mode;
    for (const auto& [path, entry, bytes] : directories) {
      const bool plain = entry.xattrs().empty() && (uid_ != 0 || entry.gid() == gid_);
      by_mode[S_IRWXU | (plain ? entry.mode() & ACCESSPERMS : 0)].push_back(path);
    }
    std::vector<std::string> existing;
    for (const auto& [mode, paths] : by_mode) {
      const std::vector<absl::Status> made = client_.MkdirMany(paths, mode);
      for (size_t i = 0; i < paths.size(); ++i) {
        if (ErrnoOf(made[i]) != EEXIST) KFS_RETURN_IF_ERROR(made[i]);
        if (!made[i].ok()) existing.push_back(paths[i]);
      }
    }
    const std::vector<absl::StatusOr<FileInfo>> infos = Look(existing);
    for (size_t i = 0; i < existing.size(); ++i) {
      KFS_RETURN_IF_ERROR(infos[i].status());
      if (!infos[i]->is_directory())
        return Error(EEXIST, Cat(Quote(existing[i]), " exists, and is not a directory"));
      if (uid_ != 0 && (infos[i]->mode & S_IRWXU) != S_IRWXU)
        KFS_RETURN_IF_ERROR(client_.Chmod(existing[i], infos[i]->mode | S_IRWXU));
    }
    return absl::OkStatus();
  }

  absl::Status FinishDirectories(std::span<const Item> directories) override {
    std::vector<std::string> paths;
    for (const Item& directory : directories) paths.push_back(directory.path);
    const std::vector<absl::StatusOr<FileInfo>> infos = client_.StatMany(paths);
    KFS_RETURN_IF_ERROR(SetTags(directories, infos));
    std::vector<AttributeChange> changes;
    for (size_t i = 0; i < paths.size(); ++i) {
      KFS_RETURN_IF_ERROR(infos[i].status());
      const Entry& entry = directories[i].entry;
      KFS_RETURN_IF_ERROR(SetXattrs(directories[i], infos[i]->has_xattrs));
      AttributeChange& change = changes.emplace_back(ChangeFor(entry));
      // These take the coordinator, and most directories need none.
      if (infos[i]->mode == entry.mode() && entry.xattrs().empty()) change.mode.reset();
      if (infos[i]->uid == entry.uid() && infos[i]->gid == entry.gid())
        change.uid = change.gid = std::nullopt;
    }
    return FirstFailure(client_.SetAttributesMany(paths, changes));
  }

  absl::Status WriteSmall(std::span<const Item* const> files) override {
    std::vector<WriteItem> writes;
    for (const Item* file : files)
      writes.push_back({file->path, file->bytes, OptionsFor(file->entry)});
    return FirstFailure(client_.WriteMany(writes));
  }

  absl::Status WriteLarge(const Item& file,
                          const std::function<absl::Status(const Write&)>& fill) override {
    uint64_t stored = 0;
    for (const Piece& piece : file.entry.pieces()) stored += SizeOf(piece);
    if (stored < file.entry.size()) return WriteSparse(file, fill);
    KFS_ASSIGN_OR_RETURN(const auto writer, client_.OpenAtomic(file.path, OptionsFor(file.entry)));
    KFS_RETURN_IF_ERROR(
        fill([&](uint64_t, std::string_view bytes) { return writer->Write(bytes); }));
    return writer->Commit();
  }

  absl::Status MakeSpecial(const Item& node) override {
    KFS_RETURN_IF_ERROR(Vacate(node.path));
    KFS_RETURN_IF_ERROR(
        client_
            .MakeNode(node.path, {node.entry.mode(), node.entry.rdev(), node.entry.link_target()})
            .status());
    KFS_RETURN_IF_ERROR(SetXattrs(node, /*may_have_acls=*/!S_ISLNK(node.entry.mode())));
    return client_.SetAttributes(node.path, ChangeFor(node.entry));
  }

  absl::Status Link(const std::string& original, const std::string& path) override {
    KFS_RETURN_IF_ERROR(Vacate(path));
    return client_.Link(original, path).status();
  }

  absl::StatusOr<bool> TryLease(uint32_t number) override {
    const absl::Status locked = top_->TryLock({FileLock::Type::kExclusive, number, number + 1});
    if (ErrnoOf(locked) != EAGAIN) KFS_RETURN_IF_ERROR(locked);
    return locked.ok();
  }
  absl::Status EndLease(uint32_t number) override {
    return top_->TryLock({FileLock::Type::kUnlocked, number, number + 1});
  }
  absl::Status Sync(const std::string&) override { return absl::OkStatus(); }

 private:
  WriteOptions OptionsFor(const Entry& entry) const {
    const auto extras = std::make_shared<WriteExtras>(WriteExtras{
        .content_tag = entry.content_tag(), .atime_ns = entry.atime_ns(), .exact_mode = true});
    if (uid_ == 0) {
      extras->uid = entry.uid();
      extras->gid = entry.gid();
    }
    for (const Entry::Xattr& xattr : entry.xattrs()) {
      if (MayRestore(xattr, uid_ == 0)) extras->xattrs.push_back({xattr.name(), xattr.value()});
    }
    return {RestoredMode(entry, uid_) & ALLPERMS, /*apply_umask=*/false, entry.mtime_ns(),
            /*recreate=*/true, extras};
  }

  AttributeChange ChangeFor(const Entry& entry) const {
    AttributeChange change{.atime_ns = entry.atime_ns(),
                           .mtime_ns = entry.mtime_ns(),
                           .follow_symlinks = S_ISDIR(entry.mode())};
    if (!S_ISLNK(entry.mode())) change.mode = RestoredMode(entry, uid_) & ALLPERMS;
    if (uid_ == 0) {
      change.uid = entry.uid();
      change.gid = entry.gid();
    }
    return change;
  }

  // It takes the right to write, so it comes before the modes and ACLs.
  absl::Status SetTags(std::span<const Item> items,
                       std::span<const absl::StatusOr<FileInfo>> infos) const {
    std::vector<std::string> paths;
    std::vector<AttributeChange> changes;
    for (size_t i = 0; i < items.size(); ++i) {
      const std::string& tag = items[i].entry.content_tag();
      if (tag.empty() || !infos[i].ok() || infos[i]->content_tag == tag) continue;
      paths.push_back(items[i].path);
      changes.push_back({.content_tag = tag});
    }
    return FirstFailure(client_.SetAttributesMany(paths, changes));
  }

  // The access ACL goes last, since it may forbid setting the others.
  absl::Status SetXattrs(const Item& item, bool may_have_acls) const {
    const bool follow = S_ISDIR(item.entry.mode());
    for (const std::string_view inherited : {kAccessAclName, kDefaultAclName}) {
      if (may_have_acls) KFS_RETURN_IF_ERROR(client_.RemoveXattr(item.path, inherited, follow));
    }
    for (const bool last : {false, true}) {
      for (const Entry::Xattr& xattr : item.entry.xattrs()) {
        if (MayRestore(xattr, uid_ == 0) && (xattr.name() == kAccessAclName) == last)
          KFS_RETURN_IF_ERROR(client_.SetXattr(item.path, xattr.name(), xattr.value(), 0, follow));
      }
    }
    return absl::OkStatus();
  }

  absl::Status Vacate(const std::string& path) const {
    const absl::Status status = client_.Unlink(path);
    return ErrnoOf(status) == ENOENT ? absl::OkStatus() : status;
  }

  // It gets its time last, so a second run knows whether it is whole.
  absl::Status WriteSparse(const Item& file,
                           const std::function<absl::Status(const Write&)>& fill) const {
    KFS_RETURN_IF_ERROR(Vacate(file.path));
    KFS_ASSIGN_OR_RETURN(const std::unique_ptr<File> out,
                         client_.Open(file.path, O_WRONLY | O_CREAT | O_EXCL, S_IRUSR | S_IWUSR));
    KFS_RETURN_IF_ERROR(
        fill([&](uint64_t offset, std::string_view bytes) { return out->Pwrite(bytes, offset); }));
    KFS_RETURN_IF_ERROR(out->Truncate(file.entry.size()));
    KFS_RETURN_IF_ERROR(out->Close());
    if (const std::string& tag = file.entry.content_tag(); !tag.empty())
      KFS_RETURN_IF_ERROR(
          client_.SetAttributes(file.path, {.follow_symlinks = false, .content_tag = tag}));
    KFS_RETURN_IF_ERROR(SetXattrs(file, /*may_have_acls=*/true));
    return client_.SetAttributes(file.path, ChangeFor(file.entry));
  }

  const Client& caller_;
  const std::unique_ptr<const Client> confined_;
  const Client& client_;  // It follows no symlink.
  const uint32_t uid_;
  const uint32_t gid_;
  std::unique_ptr<File> top_;
};

}  // namespace

std::unique_ptr<Destination> MakeClusterDestination(const Client& client) {
  return std::make_unique<ClusterDestination>(client);
}

}  // namespace kestrelfs::archive
