/* For LD_PRELOAD. While the file $FAULT_FILE holds "CALL ERRNO", that call fails on a file named mainz.lock. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define F_OFD_SETLK 37

static int fails(const char *call, int fd) {
  char link[64], path[4096] = "", wanted[16] = "";
  int error = 0;
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  if (readlink(link, path, sizeof path - 1) < 0 || strstr(path, "/mainz.lock") == NULL) return 0;
  FILE *file = fopen(getenv("FAULT_FILE"), "re");
  if (file == NULL) return 0;
  int is_wanted = fscanf(file, "%15s %d", wanted, &error) == 2 && strcmp(wanted, call) == 0;
  fclose(file);
  errno = error;
  return is_wanted;
}

int fcntl(int fd, int command, void *argument) {
  if (command == F_OFD_SETLK && fails("lock", fd)) return -1;
  return ((int (*)(int, int, ...))dlsym(RTLD_NEXT, "fcntl"))(fd, command, argument);
}

#define TRANSFER(name, call, buffer_type)                                                                   \
  ssize_t name(int fd, buffer_type buffer, size_t count, off_t at) {                                        \
    if (fails(call, fd)) return -1;                                                                         \
    return ((ssize_t(*)(int, buffer_type, size_t, off_t))dlsym(RTLD_NEXT, #name))(fd, buffer, count, at);   \
  }

TRANSFER(pread, "read", void *)
TRANSFER(pread64, "read", void *)
TRANSFER(pwrite, "write", const void *)
TRANSFER(pwrite64, "write", const void *)
