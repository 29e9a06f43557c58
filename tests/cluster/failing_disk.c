// Preloaded into a server, it fails writes or syncs with EIO. The file $FAILING_DISK says which:
// "write" or "sync", a space, and a part of the paths that are hit.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

static int Fails(const char* kind, int fd) {
  char order[256] = "";
  const int orders = open(getenv("FAILING_DISK"), O_RDONLY | O_CLOEXEC);
  if (orders < 0) return 0;
  const ssize_t length = read(orders, order, sizeof order - 1);
  close(orders);
  if (length <= (ssize_t)strlen(kind) || strncmp(order, kind, strlen(kind)) != 0) return 0;
  char link[32];
  char path[4096] = "";
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  if (readlink(link, path, sizeof path - 1) < 0 || !strstr(path, order + strlen(kind))) return 0;
  errno = EIO;
  return 1;
}

int fdatasync(int fd) {
  int (*real)(int) = dlsym(RTLD_NEXT, "fdatasync");
  return Fails("sync ", fd) ? -1 : real(fd);
}

ssize_t pwrite(int fd, const void* data, size_t size, off_t offset) {
  ssize_t (*real)(int, const void*, size_t, off_t) = dlsym(RTLD_NEXT, "pwrite");
  return Fails("write ", fd) ? -1 : real(fd, data, size, offset);
}

ssize_t writev(int fd, const struct iovec* parts, int count) {
  ssize_t (*real)(int, const struct iovec*, int) = dlsym(RTLD_NEXT, "writev");
  return Fails("write ", fd) ? -1 : real(fd, parts, count);
}
