#include "frontends/archive/writable/file_system.h"

#include <algorithm>

#include "common/base/interrupt.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "frontends/archive/writable/conversion.h"

namespace kestrelfs::archive::live {

namespace {

// A name that is replaced this often in a row, each time between two requests, is reported as
// stale.
constexpr int kLookupTries = 16;

}  // namespace

FileInfo InfoOf(const Found& found) {
  const Entry& entry = found.entry();
  return {.inode = found.inode(),
          .mode = entry.mode(),
          .nlink = entry.links(),
          .uid = entry.uid(),
          .gid = entry.gid(),
          .size = entry.size(),
          .atime_ns = entry.atime_ns(),
          .mtime_ns = entry.mtime_ns(),
          .ctime_ns = entry.ctime_ns(),
          .rdev = entry.rdev()};
}

FileSystem::FileSystem(std::unique_ptr<Archive> archive, WriterOptions options)
    : archive_(std::move(archive)),
      options_(std::move(options)),
      states_(archive_->store(), archive_->root()) {}

absl::StatusOr<std::unique_ptr<FileSystem>> FileSystem::Open(std::string_view url,
                                                             WriterOptions options) {
  if (options.lease < std::chrono::milliseconds(100) || options.lease > std::chrono::minutes(10))
    return Error(EINVAL, "a lease must be from 0.1 to 600 seconds");
  KFS_ASSIGN_OR_RETURN(std::unique_ptr<Archive> archive, OpenWritable(url));
  std::unique_ptr<FileSystem> system(new FileSystem(std::move(archive), std::move(options)));
  FileSystem* const self = system.get();
  auto recall = [self](Place place) {
    MutexLock lock(self->mutex_);
    if (!self->started_) return;
    lock.Unlock();
    self->FileAt(place)->Recall();
  };
  auto open_in = [self](uint64_t directory) {
    std::vector<uint64_t> inodes;
    for (const std::shared_ptr<OpenFile>& file : self->OpenFiles()) {
      if (file->is_open() && file->place().home == directory) inodes.push_back(file->place().inode);
    }
    return inodes;
  };
  KFS_ASSIGN_OR_RETURN(self->router_,
                       Router::Start(self->states_, self->options_, {recall, open_in}));
  self->unsynced_.emplace(*self->router_, self->options_);
  self->shared_.emplace(self->states_.store(), self->options_, *self->router_, *self->unsynced_);
  self->flusher_.emplace(SystemScheduler(), Duration(kWriterCommitInterval) / 4,
                         [self](const StopSignal&) {
                           for (const std::shared_ptr<OpenFile>& file : self->OpenFiles())
                             file->Age();
                         });
  self->settler_.emplace(SystemScheduler(), 2 * kWriterCommitInterval,
                         [self](const StopSignal& stop) {
                           const InterruptScope scope([&] { return stop.stopped(); });
                           self->unsynced_->Age();
                         });
  self->keeper_.emplace(SystemScheduler(), kStayOpenInterval, [self](const StopSignal& stop) {
    const InterruptScope scope([&] { return stop.stopped(); });
    const std::vector<std::shared_ptr<OpenFile>> files = self->OpenFiles();
    // It has a record written, by which gc knows that this writer is not idle.
    if (!files.empty()) self->router_->leader()->journal().IsReady();
    for (const std::shared_ptr<OpenFile>& file : files) file->StayOpen();
  });
  const MutexLock lock(self->mutex_);
  self->started_ = true;
  return system;
}

FileSystem::~FileSystem() {
  flusher_.reset();
  settler_.reset();
  keeper_.reset();
  if (router_ != nullptr) router_->Stop();  // Other writers' calls use the files.
}

std::shared_ptr<OpenFile> FileSystem::FindFile(uint64_t inode) {
  const MutexLock lock(mutex_);
  const auto found = files_.find(inode);
  return found == files_.end() ? nullptr : found->second.lock();
}

std::shared_ptr<OpenFile> FileSystem::FileAt(Place place) {
  const MutexLock lock(mutex_);
  std::weak_ptr<OpenFile>& known = files_[place.inode];
  std::shared_ptr<OpenFile> file = known.lock();
  if (file != nullptr) return file;
  file.reset(new OpenFile(*shared_, place), [this](const OpenFile* ended) {
    MutexLock erasing(mutex_);
    const auto found = files_.find(ended->place().inode);
    if (found != files_.end() && found->second.expired()) files_.erase(found);
    erasing.Unlock();
    delete ended;
  });
  known = file;
  return file;
}

std::vector<std::shared_ptr<OpenFile>> FileSystem::OpenFiles() {
  std::vector<std::shared_ptr<OpenFile>> files;
  const MutexLock lock(mutex_);
  for (const auto& [inode, known] : files_) {
    if (std::shared_ptr<OpenFile> file = known.lock()) files.push_back(std::move(file));
  }
  return files;
}

absl::StatusOr<Found> FileSystem::Get(Place place) {
  // First, since it could reach the leader just after the answer has left.
  const std::shared_ptr<OpenFile> file = FindFile(place.inode);
  const std::optional<OpenFile::Unsent> unsent = file == nullptr ? std::nullopt : file->unsent();
  Request request = RequestAt(place);
  request.mutable_get();
  KFS_ASSIGN_OR_RETURN(Reply reply, router_->Call(request));
  if (file != nullptr) file->Move(place.home);
  if (unsent) {
    Entry& entry = *reply.mutable_found()->mutable_entry();
    entry.set_size(std::max(entry.size(), unsent->end));
    entry.set_mtime_ns(unsent->mtime_ns);
    entry.set_ctime_ns(std::max(entry.ctime_ns(), unsent->mtime_ns));
  }
  return std::move(*reply.mutable_found());
}

absl::StatusOr<Found> FileSystem::Lookup(uint64_t directory, std::string_view name) {
  Request request = RequestAt({directory});
  request.mutable_lookup()->set_name(name.data(), name.size());
  for (int tries = 1;; ++tries) {
    KFS_ASSIGN_OR_RETURN(Reply reply, router_->Call(request));
    if (reply.found().has_entry() && FindFile(reply.found().inode()) == nullptr)
      return std::move(*reply.mutable_found());
    absl::StatusOr<Found> found = Get(PlaceOf(reply.found()));
    if (ErrorNumber(found.status()) != ESTALE || tries == kLookupTries) return found;
  }
}

absl::StatusOr<Reply> FileSystem::List(uint64_t directory, std::string_view after, uint32_t count) {
  Request request = RequestAt({directory});
  request.mutable_list()->set_after(after.data(), after.size());
  request.mutable_list()->set_count(count);
  KFS_ASSIGN_OR_RETURN(Reply reply, router_->Call(request));
  const MutexLock lock(mutex_);
  for (Found& found : *reply.mutable_listed()) {
    if (files_.contains(found.inode())) found.clear_entry();
  }
  return reply;
}

absl::StatusOr<Found> FileSystem::Named(Reply reply, uint64_t directory, std::string_view name) {
  if (reply.found().has_entry() && FindFile(reply.found().inode()) == nullptr)
    return std::move(*reply.mutable_found());
  KFS_ASSIGN_OR_RETURN(Found found, Lookup(directory, name));
  if (found.inode() != reply.found().inode())
    return Error(ESTALE, "another writer has replaced the file");
  return found;
}

absl::StatusOr<Found> FileSystem::Make(uint64_t directory, Request::Make make) {
  Request request = RequestAt({directory});
  *request.mutable_make() = std::move(make);
  KFS_ASSIGN_OR_RETURN(Reply reply, unsynced_->Change(request));
  return Named(std::move(reply), directory, request.make().name());
}

absl::StatusOr<Found> FileSystem::Link(Place file, uint64_t directory, std::string_view name) {
  Request request = RequestAt({directory, file.inode});
  request.mutable_link()->set_name(name.data(), name.size());
  request.mutable_link()->set_home(file.home);
  KFS_ASSIGN_OR_RETURN(Reply reply, unsynced_->Change(request));
  return Named(std::move(reply), directory, name);
}

absl::Status FileSystem::Remove(uint64_t directory, std::string_view name, bool is_directory,
                                std::optional<uint64_t> victim) {
  Request request = RequestAt({directory});
  if (victim) request.set_victim(*victim);
  request.mutable_remove()->set_name(name.data(), name.size());
  request.mutable_remove()->set_directory(is_directory);
  return unsynced_->Change(request).status();
}

absl::StatusOr<Place> FileSystem::Rename(uint64_t directory, Request::Rename rename,
                                         std::optional<uint64_t> victim) {
  Request request = RequestAt({directory});
  if (victim) request.set_victim(*victim);
  *request.mutable_rename() = std::move(rename);
  KFS_ASSIGN_OR_RETURN(Reply reply, unsynced_->Change(request));
  Place place = PlaceOf(reply.found());
  if (place.home == 0) {
    const absl::StatusOr<Found> found = Named(std::move(reply), directory, request.rename().name());
    place.home = found.ok() ? found->home() : directory;
  }
  if (const std::shared_ptr<OpenFile> file = FindFile(place.inode)) file->Move(place.home);
  return place;
}

absl::StatusOr<Found> FileSystem::Set(Place place, Request::Set set) {
  Request request = RequestAt(place);
  *request.mutable_set() = std::move(set);
  // A thread that opens the file meanwhile must not keep the old size.
  const std::shared_ptr<OpenFile> file =
      request.set().has_size() ? FileAt(place) : FindFile(place.inode);
  KFS_ASSIGN_OR_RETURN(Reply reply,
                       file == nullptr ? unsynced_->Change(request) : file->Change(request));
  if (!reply.found().has_entry()) return Get(place);
  return std::move(*reply.mutable_found());
}

absl::Status FileSystem::Sync(Place place) {
  const std::shared_ptr<OpenFile> file = FindFile(place.inode);
  if (file != nullptr) KFS_RETURN_IF_ERROR(file->Flush());
  const absl::Status synced = unsynced_->Sync(place.inode);
  KFS_RETURN_IF_ERROR(file != nullptr && (synced.ok() || ErrorNumber(synced) == EIO)
                          ? file->RememberLoss(synced)
                          : synced);
  Request request = RequestAt(place);
  request.mutable_locate();
  KFS_ASSIGN_OR_RETURN(const Reply reply, router_->Call(request));
  if (reply.sequence() == 0) return absl::OkStatus();
  KFS_ASSIGN_OR_RETURN(const uint64_t committed, router_->Commit(reply.writer(), reply.sequence()));
  if (committed >= reply.sequence()) return absl::OkStatus();
  return Error(EIO,
               "changes are lost: their directory's leader stopped before it had committed them");
}

absl::Status FileSystem::SyncAll() {
  absl::Status status;
  for (const std::shared_ptr<OpenFile>& file : OpenFiles()) status.Update(file->Flush());
  // A loss is reported once, so it goes before a failure that the next call meets again.
  absl::Status synced = unsynced_->SyncAll();
  return synced.ok() ? status : synced;
}

absl::Status FileSystem::Close() {
  flusher_.reset();
  settler_.reset();
  keeper_.reset();
  absl::Status status = SyncAll();
  if (ErrorNumber(status) == ETIMEDOUT) return status;  // Each further step would wait as long.
  status.Update(router_->Close());
  return status;
}

}  // namespace kestrelfs::archive::live
