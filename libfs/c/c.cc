// kestrelfs/c.h, over Client. No exception leaves it.
#include "kestrelfs/c.h"

#include <algorithm>
#include <cstring>
#include <new>
#include <system_error>

#include "absl/functional/function_ref.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/base/version.h"
#include "kestrelfs/client.h"

// NOLINTBEGIN(readability-identifier-naming)
struct kestrelfs_client {
  std::unique_ptr<kestrelfs::Client> client;
};
struct kestrelfs_file {
  std::unique_ptr<kestrelfs::File> file;
};
// NOLINTEND(readability-identifier-naming)

namespace kestrelfs {

namespace {

thread_local absl::Status last_outcome;
thread_local std::string last_text;

// `present` says whether all the pointers that the call needs are there.
int RunForC(bool present, absl::FunctionRef<absl::Status()> call) {
  try {
    last_outcome = present ? call() : Error(EINVAL, "an argument is a null pointer");
  } catch (const std::bad_alloc&) {
    last_outcome = Error(ENOMEM);
  } catch (const std::system_error& error) {  // For want of a thread or a descriptor.
    last_outcome = Error(error.code().value(), error.what());
  } catch (const std::exception& error) {
    last_outcome = Error(EIO, error.what());
  }
  return ErrnoOf(last_outcome);
}

// The same for a batch, whose `call` gives each item's outcome.
int RunBatchForC(bool present, size_t count, int* errors,
                 absl::FunctionRef<std::vector<absl::Status>()> call) {
  std::vector<absl::Status> outcomes;
  const int error = RunForC(present, [&] { return FirstFailure(outcomes = call()); });
  for (size_t i = 0; errors != nullptr && i < count; ++i)
    errors[i] = outcomes.empty() ? error : ErrnoOf(outcomes[i]);
  return error;
}

bool HasAll(const char* const* paths, size_t count) {
  return count == 0 || (paths != nullptr && std::count(paths, paths + count, nullptr) == 0);
}

std::vector<std::string> Strings(const char* const* paths, size_t count) {
  return {paths, paths + count};
}

std::string_view Bytes(const void* data, size_t size) {
  return {static_cast<const char*>(data), size};
}

kestrelfs_info ToC(const FileInfo& info) {
  return {info.inode, info.size,     info.mode,     info.nlink,   info.uid,
          info.gid,   info.atime_ns, info.mtime_ns, info.ctime_ns};
}

absl::Status Give(const absl::StatusOr<FileInfo>& found, kestrelfs_info& info) {
  if (found.ok()) info = ToC(*found);
  return found.status();
}

absl::StatusOr<ClientOptions> OptionsFromC(const kestrelfs_options* given) {
  kestrelfs_options own = KESTRELFS_OPTIONS_INIT;
  if (given != nullptr) {
    if (given->size < sizeof own)
      return Error(EINVAL, "start the options from KESTRELFS_OPTIONS_INIT");
    if (Bytes(given, given->size).find_first_not_of('\0', sizeof own) != std::string_view::npos)
      return Error(E2BIG, "an option needs a newer KestrelFS");
    own = *given;
  }
  if (!(own.timeout_seconds >= 0 &&
        own.timeout_seconds <= std::chrono::seconds(kMaxTimeout).count()))
    return Error(EINVAL, "the timeout must be from 0 to 3600 seconds");
  ClientOptions options;
  if (own.timeout_seconds > 0) options.timeout = FromSeconds(own.timeout_seconds);
  if (own.memory_budget != 0) options.memory_budget = own.memory_budget;
  if (own.token != nullptr) options.token = own.token;
  if (own.token_file != nullptr) options.token_file = own.token_file;
  if (own.tls_ca != nullptr) options.tls_ca = own.tls_ca;
  return options;
}

}  // namespace

extern "C" {

const char* kestrelfs_version() { return kVersion.data(); }

const char* kestrelfs_last_error() {
  try {
    last_text = FromAbsl(last_outcome.message());
    return last_text.c_str();
  } catch (const std::bad_alloc&) {
    return "out of memory";
  }
}

int kestrelfs_connect(const char* address, const kestrelfs_options* options,
                      kestrelfs_client** client) {
  return RunForC(client != nullptr, [&] {
    *client = nullptr;
    KFS_ASSIGN_OR_RETURN(const ClientOptions own, OptionsFromC(options));
    KFS_ASSIGN_OR_RETURN(auto connected, Client::Connect(address == nullptr ? "" : address, own));
    *client = new kestrelfs_client{std::move(connected)};
    return absl::OkStatus();
  });
}

void kestrelfs_disconnect(kestrelfs_client* client) { delete client; }

int kestrelfs_read_file(kestrelfs_client* client, const char* path, kestrelfs_buffer* buffer) {
  return kestrelfs_read_many(client, &path, 1, buffer, nullptr);
}

int kestrelfs_read_many(kestrelfs_client* client, const char* const* paths, size_t count,
                        kestrelfs_buffer* buffers, int* errors) {
  if (buffers != nullptr) std::fill_n(buffers, count, kestrelfs_buffer{});
  return RunBatchForC(
      client && HasAll(paths, count) && (buffers || count == 0), count, errors, [&] {
        std::vector<absl::Status> outcomes;
        for (absl::StatusOr<Buffer>& content : client->client->ReadMany(Strings(paths, count))) {
          outcomes.push_back(content.status());
          if (!content.ok()) continue;
          auto* const kept = new Buffer(std::move(*content));
          buffers[outcomes.size() - 1] = {kept->size() == 0 ? "" : kept->data(), kept->size(),
                                          kept};
        }
        return outcomes;
      });
}

void kestrelfs_free_buffers(kestrelfs_buffer* buffers, size_t count) {
  for (size_t i = 0; buffers != nullptr && i < count; ++i)
    delete static_cast<Buffer*>(std::exchange(buffers[i], {}).internal);
}

int kestrelfs_read_many_into(kestrelfs_client* client, const char* const* paths, size_t count,
                             kestrelfs_allocator* allocate, void* context, int* errors) {
  return RunBatchForC(client && HasAll(paths, count) && allocate, count, errors, [&] {
    return client->client->ReadManyInto(Strings(paths, count), [&](std::span<ReadSlot> slots) {
      for (ReadSlot& slot : slots)
        slot.data = static_cast<char*>(allocate(context, slot.index, slot.size));
    });
  });
}

int kestrelfs_write_file(kestrelfs_client* client, const char* path, const void* data,
                         size_t size) {
  const kestrelfs_write_item only{path, data, size};
  return kestrelfs_write_many(client, &only, 1, nullptr);
}

int kestrelfs_write_many(kestrelfs_client* client, const kestrelfs_write_item* items, size_t count,
                         int* errors) {
  auto is_whole = [](const kestrelfs_write_item& item) {
    return item.path && (item.data || item.size == 0);
  };
  const bool present =
      client && (count == 0 || (items && std::all_of(items, items + count, is_whole)));
  return RunBatchForC(present, count, errors, [&] {
    std::vector<WriteItem> own;
    own.reserve(count);
    for (const kestrelfs_write_item& item : std::span(items, count))
      own.push_back({item.path, Bytes(item.data, item.size)});
    return client->client->WriteMany(own);
  });
}

int kestrelfs_open(kestrelfs_client* client, const char* path, int flags, uint32_t mode,
                   kestrelfs_file** file) {
  if (file != nullptr) *file = nullptr;
  return RunForC(client && path && file, [&] {
    KFS_ASSIGN_OR_RETURN(auto opened, client->client->Open(path, flags, mode));
    *file = new kestrelfs_file{std::move(opened)};
    return absl::OkStatus();
  });
}

int kestrelfs_read(kestrelfs_file* file, void* buffer, size_t size, size_t* done) {
  if (done != nullptr) *done = 0;
  return RunForC(file && (buffer || size == 0) && done, [&] {
    KFS_ASSIGN_OR_RETURN(*done, file->file->Read({static_cast<char*>(buffer), size}));
    return absl::OkStatus();
  });
}

int kestrelfs_pread(kestrelfs_file* file, void* buffer, size_t size, uint64_t offset,
                    size_t* done) {
  if (done != nullptr) *done = 0;
  return RunForC(file && (buffer || size == 0) && done, [&] {
    KFS_ASSIGN_OR_RETURN(*done, file->file->Pread({static_cast<char*>(buffer), size}, offset));
    return absl::OkStatus();
  });
}

int kestrelfs_write(kestrelfs_file* file, const void* data, size_t size) {
  return RunForC(file && (data || size == 0), [&] { return file->file->Write(Bytes(data, size)); });
}

int kestrelfs_pwrite(kestrelfs_file* file, const void* data, size_t size, uint64_t offset) {
  return RunForC(file && (data || size == 0),
                 [&] { return file->file->Pwrite(Bytes(data, size), offset); });
}

int kestrelfs_seek(kestrelfs_file* file, int64_t offset, int whence, uint64_t* position) {
  return RunForC(file != nullptr, [&] {
    KFS_ASSIGN_OR_RETURN(const uint64_t reached, file->file->Seek(offset, whence));
    if (position != nullptr) *position = reached;
    return absl::OkStatus();
  });
}

int kestrelfs_sync(kestrelfs_file* file) {
  return RunForC(file != nullptr, [&] { return file->file->Sync(); });
}

int kestrelfs_close(kestrelfs_file* file) {
  const std::unique_ptr<kestrelfs_file> owned(file);
  return RunForC(true, [&] { return file == nullptr ? absl::OkStatus() : file->file->Close(); });
}

int kestrelfs_stat(kestrelfs_client* client, const char* path, kestrelfs_info* info) {
  return kestrelfs_stat_many(client, &path, 1, info, nullptr);
}

int kestrelfs_lstat(kestrelfs_client* client, const char* path, kestrelfs_info* info) {
  if (info != nullptr) *info = {};
  return RunForC(client && path && info, [&] { return Give(client->client->Lstat(path), *info); });
}

int kestrelfs_stat_many(kestrelfs_client* client, const char* const* paths, size_t count,
                        kestrelfs_info* infos, int* errors) {
  if (infos != nullptr) std::fill_n(infos, count, kestrelfs_info{});
  return RunBatchForC(client && HasAll(paths, count) && (infos || count == 0), count, errors, [&] {
    std::vector<absl::Status> outcomes;
    for (const absl::StatusOr<FileInfo>& found : client->client->StatMany(Strings(paths, count)))
      outcomes.push_back(Give(found, infos[outcomes.size()]));
    return outcomes;
  });
}

int kestrelfs_list(kestrelfs_client* client, const char* path, kestrelfs_visitor* visit,
                   void* context) {
  return RunForC(client && path && visit, [&] {
    for (DirCursor cursor; !cursor.done;) {
      KFS_ASSIGN_OR_RETURN(const std::vector<DirEntry> page,
                           client->client->ReadDirPage(path, cursor, {.with_info = true}));
      for (const DirEntry& entry : page) {
        const kestrelfs_info info =
            ToC(entry.info.value_or(FileInfo{.inode = entry.inode, .mode = entry.type}));
        if (visit(context, entry.name.c_str(), &info) != 0) return Error(ECANCELED);
      }
    }
    return absl::OkStatus();
  });
}

int kestrelfs_mkdir(kestrelfs_client* client, const char* path, uint32_t mode) {
  return RunForC(client && path, [&] { return client->client->Mkdir(path, mode); });
}

int kestrelfs_make_dirs(kestrelfs_client* client, const char* path, uint32_t mode) {
  return RunForC(client && path, [&] { return client->client->MakeDirs(path, mode); });
}

int kestrelfs_rmdir(kestrelfs_client* client, const char* path) {
  return RunForC(client && path, [&] { return client->client->Rmdir(path); });
}

int kestrelfs_rename(kestrelfs_client* client, const char* from, const char* to) {
  return RunForC(client && from && to, [&] { return client->client->Rename(from, to); });
}

int kestrelfs_unlink(kestrelfs_client* client, const char* path) {
  return kestrelfs_unlink_many(client, &path, 1, nullptr);
}

int kestrelfs_unlink_many(kestrelfs_client* client, const char* const* paths, size_t count,
                          int* errors) {
  return RunBatchForC(client && HasAll(paths, count), count, errors,
                      [&] { return client->client->UnlinkMany(Strings(paths, count)); });
}

}  // extern "C"

}  // namespace kestrelfs
