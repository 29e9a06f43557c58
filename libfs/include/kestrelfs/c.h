/* LibFS for C, and for C++ programs that have another compiler or Abseil than LibFS, or none. Link
 * libkestrelfs-c. kestrelfs/c_wrapper.h wraps these functions in classes.
 *
 * A function that returns int gives 0, or the errno that Linux would give for the same call, and
 * kestrelfs_last_error then says more. Paths end with a NUL. Clients and files are thread-safe, and
 * work in a forked child. kestrelfs/client.h and kestrelfs/file.h say what each call guarantees. */
#ifndef KESTRELFS_C_H_
#define KESTRELFS_C_H_

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* NOLINTBEGIN(readability-identifier-naming) */

typedef struct kestrelfs_client kestrelfs_client;
typedef struct kestrelfs_file kestrelfs_file;

/* Such as "0.1.0". */
const char* kestrelfs_version(void);

/* Why this thread's last call has failed, with the path. It is safe to print, and lasts until the
 * thread's next call. Empty after a success. */
const char* kestrelfs_last_error(void);

/* Connecting. */

/* Start from KESTRELFS_OPTIONS_INIT. A zero or a null pointer stands for the default. */
typedef struct kestrelfs_options {
  size_t size;            /* Of this struct, so that a later release can add to it. */
  double timeout_seconds; /* How long a call waits without progress: 30, and at most 3600. */
  size_t memory_budget;   /* For write-back, read-ahead and spare buffers: 48 MiB. */
  /* Without these two: $KESTRELFS_TOKEN, $KESTRELFS_TOKEN_FILE, or this account's saved key. */
  const char* token;
  const char* token_file;
  const char* tls_ca;
} kestrelfs_options;

#define KESTRELFS_OPTIONS_INIT \
  { sizeof(kestrelfs_options), 0, 0, NULL, NULL, NULL }

/* `address` is HOST:PORT, or a comma list of them. With null, it is $KESTRELFS_ADDR, or else
 * 127.0.0.1:7410. `options` may be null. */
int kestrelfs_connect(const char* address, const kestrelfs_options* options,
                      kestrelfs_client** client);
/* It takes null too. The client's files and buffers stay usable. */
void kestrelfs_disconnect(kestrelfs_client* client);

/* Whole files.
 *
 * A batch call handles all its items, which succeed or fail on their own, and returns the first
 * error. `errors` gets each item's, and may be null. */

/* A file's bytes, which the library owns until kestrelfs_free_buffers. */
typedef struct kestrelfs_buffer {
  const char* data;
  size_t size;
  void* internal;
} kestrelfs_buffer;

/* These set every buffer, that of a failed item to an empty one. Free them in either case. */
int kestrelfs_read_file(kestrelfs_client* client, const char* path, kestrelfs_buffer* buffer);
int kestrelfs_read_many(kestrelfs_client* client, const char* const* paths, size_t count,
                        kestrelfs_buffer* buffers, int* errors);
/* Leaves them empty, so it may be repeated. */
void kestrelfs_free_buffers(kestrelfs_buffer* buffers, size_t count);

/* Gives room for the `size` bytes of paths[index], or null for ENOMEM. It runs on the calling
 * thread, and is asked for a file again if that has changed while it was being read. */
typedef void* kestrelfs_allocator(void* context, size_t index, uint64_t size);

/* Reads straight into the caller's memory. */
int kestrelfs_read_many_into(kestrelfs_client* client, const char* const* paths, size_t count,
                             kestrelfs_allocator* allocate, void* context, int* errors);

typedef struct kestrelfs_write_item {
  const char* path;
  const void* data;
  size_t size;
} kestrelfs_write_item;

/* These create a file or replace its bytes, atomically and durably. */
int kestrelfs_write_file(kestrelfs_client* client, const char* path, const void* data, size_t size);
int kestrelfs_write_many(kestrelfs_client* client, const kestrelfs_write_item* items, size_t count,
                         int* errors);

/* Open files. */

/* `flags` and `mode` are those of open(2). */
int kestrelfs_open(kestrelfs_client* client, const char* path, int flags, uint32_t mode,
                   kestrelfs_file** file);
/* These fill the buffer unless the file ends first, and set `done` to the count read. */
int kestrelfs_read(kestrelfs_file* file, void* buffer, size_t size, size_t* done);
int kestrelfs_pread(kestrelfs_file* file, void* buffer, size_t size, uint64_t offset, size_t* done);
/* These take all of the data or fail. It is durable after kestrelfs_sync or kestrelfs_close. */
int kestrelfs_write(kestrelfs_file* file, const void* data, size_t size);
int kestrelfs_pwrite(kestrelfs_file* file, const void* data, size_t size, uint64_t offset);
/* As lseek(2). `position` may be null. */
int kestrelfs_seek(kestrelfs_file* file, int64_t offset, int whence, uint64_t* position);
int kestrelfs_sync(kestrelfs_file* file);
/* Syncs, and frees the file even if that fails. It takes null too. */
int kestrelfs_close(kestrelfs_file* file);

/* Attributes and names. */

typedef struct kestrelfs_info {
  uint64_t inode;
  uint64_t size;
  uint32_t mode; /* As st_mode. */
  uint32_t nlink;
  uint32_t uid;
  uint32_t gid;
  int64_t atime_ns;
  int64_t mtime_ns;
  int64_t ctime_ns;
} kestrelfs_info;

/* The first and the last follow a symlink. A failed item's info is all zeros. */
int kestrelfs_stat(kestrelfs_client* client, const char* path, kestrelfs_info* info);
int kestrelfs_lstat(kestrelfs_client* client, const char* path, kestrelfs_info* info);
int kestrelfs_stat_many(kestrelfs_client* client, const char* const* paths, size_t count,
                        kestrelfs_info* infos, int* errors);

/* Gets one entry, with what kestrelfs_lstat would give. Both last only for the call. It returns 0
 * to go on, and anything else ends the listing with ECANCELED. */
typedef int kestrelfs_visitor(void* context, const char* name, const kestrelfs_info* info);

/* Lists a directory in the order of the names' bytes, in bounded memory, without "." and "..". */
int kestrelfs_list(kestrelfs_client* client, const char* path, kestrelfs_visitor* visit,
                   void* context);

int kestrelfs_mkdir(kestrelfs_client* client, const char* path, uint32_t mode);
/* Also makes missing parents, and succeeds if the directory is there. */
int kestrelfs_make_dirs(kestrelfs_client* client, const char* path, uint32_t mode);
int kestrelfs_rmdir(kestrelfs_client* client, const char* path);
int kestrelfs_rename(kestrelfs_client* client, const char* from, const char* to);
int kestrelfs_unlink(kestrelfs_client* client, const char* path);
int kestrelfs_unlink_many(kestrelfs_client* client, const char* const* paths, size_t count,
                          int* errors);

/* NOLINTEND(readability-identifier-naming) */

#ifdef __cplusplus
}
#endif

#endif /* KESTRELFS_C_H_ */
