/* Uses every function of kestrelfs/c.h on an empty volume. It prints "ok", or the check that fails.
 */
#define _POSIX_C_SOURCE 200809L
#include <errno.h>
#include <fcntl.h>
#include <kestrelfs/c.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(fact)                                                       \
  if (!(fact)) {                                                          \
    printf("line %d: %s: %s\n", __LINE__, #fact, kestrelfs_last_error()); \
    exit(1);                                                              \
  }

static char large[100000];

static void* Allocate(void* context, size_t index, uint64_t size) {
  return index == 2 && size == sizeof large ? context : NULL;
}

static int Note(void* context, const char* name, const kestrelfs_info* info) {
  char* const seen = context;
  sprintf(seen + strlen(seen), "%s:%d ", name, (int)info->size);
  return strcmp(name, "stop") == 0;
}

static int Count(void* context, const char* name, const kestrelfs_info* info) {
  *(size_t*)context += name[0] != '\0' && S_ISREG(info->mode);
  return 0;
}

static void Batches(kestrelfs_client* client) {
  const kestrelfs_write_item items[] = {
      {"/d/e/a", "123", 3}, {"/missing/b", "", 0}, {"/d/e/c", large, sizeof large}};
  const char* const paths[] = {"/d/e/a", "/missing/b", "/d/e/c"};
  static char copy[sizeof large];
  kestrelfs_buffer buffers[3];
  kestrelfs_info infos[3];
  int errors[3];

  CHECK(kestrelfs_make_dirs(client, "/d/e", 0755) == 0);
  CHECK(kestrelfs_write_many(client, items, 3, errors) == ENOENT);
  CHECK(errors[0] == 0 && errors[1] == ENOENT && errors[2] == 0);
  CHECK(strstr(kestrelfs_last_error(), "/missing/b") != NULL);

  CHECK(kestrelfs_read_many(client, paths, 3, buffers, errors) == ENOENT && errors[2] == 0);
  CHECK(buffers[0].size == 3 && memcmp(buffers[0].data, "123", 3) == 0 && buffers[1].size == 0);
  CHECK(buffers[2].size == sizeof large && memcmp(buffers[2].data, large, sizeof large) == 0);
  kestrelfs_free_buffers(buffers, 3);
  kestrelfs_free_buffers(buffers, 3);

  CHECK(kestrelfs_read_many_into(client, paths, 3, Allocate, copy, errors) == ENOMEM);
  CHECK(errors[1] == ENOENT && errors[2] == 0 && memcmp(copy, large, sizeof large) == 0);

  CHECK(kestrelfs_stat_many(client, paths, 3, infos, NULL) == ENOENT);
  CHECK(S_ISREG(infos[0].mode) && infos[1].inode == 0 && infos[2].size == sizeof large);
  CHECK(kestrelfs_unlink_many(client, paths, 2, errors) == ENOENT && errors[0] == 0);
  CHECK(kestrelfs_read_many(client, NULL, 0, NULL, NULL) == 0 && *kestrelfs_last_error() == '\0');
}

static void Files(kestrelfs_client* client) {
  kestrelfs_file* file;
  char text[16];
  size_t done;
  uint64_t position;

  CHECK(kestrelfs_open(client, "/d/f", O_RDONLY, 0, &file) == ENOENT && file == NULL);
  CHECK(kestrelfs_open(client, "/d/f", O_RDWR | O_CREAT, 0600, &file) == 0);
  CHECK(kestrelfs_write(file, "hello", 5) == 0 && kestrelfs_pwrite(file, "J", 1, 0) == 0);
  CHECK(kestrelfs_sync(file) == 0);
  CHECK(kestrelfs_seek(file, -2, SEEK_END, &position) == 0 && position == 3);
  CHECK(kestrelfs_read(file, text, sizeof text, &done) == 0 && done == 2 && text[0] == 'l');
  CHECK(kestrelfs_pread(file, text, 4, 0, &done) == 0 && done == 4 && !memcmp(text, "Jell", 4));
  CHECK(kestrelfs_close(file) == 0 && kestrelfs_close(NULL) == 0);
}

static void Names(kestrelfs_client* client) {
  enum { kMany = 10000 };
  static kestrelfs_write_item items[kMany];
  static char names[kMany][24];
  kestrelfs_info info;
  char seen[64] = "";
  size_t count = 0;

  CHECK(kestrelfs_mkdir(client, "/d", 0755) == EEXIST &&
        kestrelfs_rmdir(client, "/d") == ENOTEMPTY);
  CHECK(kestrelfs_rename(client, "/d/f", "/d/e/stop") == 0);
  CHECK(kestrelfs_lstat(client, "/d/e/stop", &info) == 0 && (info.mode & 0777) == 0600);
  CHECK(kestrelfs_write_file(client, "/d/e/z", NULL, 0) == 0);
  CHECK(kestrelfs_list(client, "/d/e", Note, seen) == ECANCELED);
  CHECK(strcmp(seen, "c:100000 stop:5 ") == 0);
  CHECK(kestrelfs_unlink(client, "/d/e/z") == 0 &&
        kestrelfs_stat(client, "/d/e/z", &info) == ENOENT);

  CHECK(kestrelfs_mkdir(client, "/many", 0755) == 0);
  for (int i = 0; i < kMany; ++i) {
    sprintf(names[i], "/many/%d", i);
    items[i].path = names[i];
  }
  CHECK(kestrelfs_write_many(client, items, kMany, NULL) == 0);
  CHECK(kestrelfs_list(client, "/many", Count, &count) == 0 && count == kMany);
}

static void BadInput(kestrelfs_client* client) {
  struct {
    kestrelfs_options known;
    size_t later;
  } newer = {KESTRELFS_OPTIONS_INIT, 1};
  kestrelfs_options options = KESTRELFS_OPTIONS_INIT;
  const char* const paths[] = {"/d", NULL};
  kestrelfs_client* other;
  kestrelfs_info infos[2];
  int errors[2];

  CHECK(kestrelfs_stat_many(client, paths, 2, infos, errors) == EINVAL && errors[0] == EINVAL);
  CHECK(kestrelfs_mkdir(NULL, "/x", 0) == EINVAL && strstr(kestrelfs_last_error(), "null"));
  options.token = "nonsense";
  CHECK(kestrelfs_connect(NULL, &options, &other) != 0 && other == NULL);
  CHECK(strstr(kestrelfs_last_error(), "token") != NULL);
  options.timeout_seconds = -1;
  CHECK(kestrelfs_connect(NULL, &options, &other) == EINVAL &&
        strstr(kestrelfs_last_error(), "timeout"));
  options.size = 0;
  CHECK(kestrelfs_connect(NULL, &options, &other) == EINVAL &&
        strstr(kestrelfs_last_error(), "INIT"));
  newer.known.size = sizeof newer;
  CHECK(kestrelfs_connect(NULL, &newer.known, &other) == E2BIG);
  newer.later = 0;
  CHECK(kestrelfs_connect(NULL, &newer.known, &other) == 0);
  kestrelfs_disconnect(other);
}

int main(void) {
  kestrelfs_client* client;
  kestrelfs_buffer buffer;
  int status;

  for (size_t i = 0; i < sizeof large; ++i) large[i] = (char)(i % 251);
  CHECK(kestrelfs_connect(NULL, NULL, &client) == 0);
  Batches(client);
  Files(client);
  Names(client);
  BadInput(client);

  if (fork() == 0) _exit(kestrelfs_read_file(client, "/d/e/c", &buffer));
  CHECK(wait(&status) > 0 && status == 0);
  CHECK(kestrelfs_read_file(client, "/d/e/stop", &buffer) == 0);
  kestrelfs_disconnect(client);
  CHECK(buffer.size == 5 && memcmp(buffer.data, "Jello", 5) == 0);
  kestrelfs_free_buffers(&buffer, 1);
  printf("ok %s\n", kestrelfs_version());
  return 0;
}
