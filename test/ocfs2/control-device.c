/*
 * Stands in for the kernel's ocfs2_control, by way of LD_PRELOAD. The file that DEVICE names takes only whole messages
 * of the right length in the right order, and gets a line for each that was taken or refused.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <regex.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static size_t listed;
static int list_was_read, has_protocol, has_node, has_version;

static int is_device(int descriptor) {
  struct stat open_file, device;
  const char *path = getenv("DEVICE");
  return path && fstat(descriptor, &open_file) == 0 && stat(path, &device) == 0 && open_file.st_dev == device.st_dev &&
         open_file.st_ino == device.st_ino;
}

static int matches(const char *text, const char *pattern) {
  regex_t compiled;
  regcomp(&compiled, pattern, REG_EXTENDED | REG_NOSUB);
  int result = regexec(&compiled, text, 0, NULL, 0) == 0;
  regfree(&compiled);
  return result;
}

static int takes(const char *message) {
  if (!list_was_read) return 0;
  if (!has_protocol) return has_protocol = strcmp(message, "T01\n") == 0;
  if (has_node && has_version) return matches(message, "^DOWN [^ ]{32} [0-7][0-9A-F]{7}\n$");
  if (matches(message, "^SETN [0-7][0-9A-F]{7}\n$")) return has_node = 1;
  return matches(message, "^SETV [0-9A-F]{2} [0-9A-F]{2}\n$") && (has_version = 1);
}

ssize_t read(int descriptor, void *target, size_t count) {
  ssize_t (*next)(int, void *, size_t) = dlsym(RTLD_NEXT, "read");
  if (!is_device(descriptor)) return next(descriptor, target, count);
  /* A byte at a time, so that only a reader that goes on to the end gets further. */
  if (listed == 4) return list_was_read = 1, 0;
  *(char *)target = "T01\n"[listed++];
  return 1;
}

ssize_t write(int descriptor, const void *source, size_t count) {
  ssize_t (*next)(int, const void *, size_t) = dlsym(RTLD_NEXT, "write");
  if (!is_device(descriptor)) return next(descriptor, source, count);
  char message[64] = "";
  if (count < sizeof message) memcpy(message, source, count);
  if (strlen(message) == count && takes(message)) return next(descriptor, message, count);
  next(descriptor, "refused\n", 8);
  errno = EINVAL;
  return -1;
}
