/*
 * A slow disk, for LD_PRELOAD. The file $SLOW_DISK_FILE holds two numbers: the milliseconds that a sync takes, and
 * the errno with which it then fails, or 0. A sync that waits reads the file again, so a hang can be ended.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

static long now_ms(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static int wait_for_disk(void) {
  const char *path = getenv("SLOW_DISK_FILE");
  for (long began_ms = now_ms();; usleep(5000)) {
    long delay_ms = 0;
    int error = 0;
    FILE *file = path == NULL ? NULL : fopen(path, "re");
    if (file != NULL) {
      if (fscanf(file, "%ld %d", &delay_ms, &error) != 2) delay_ms = error = 0;
      fclose(file);
    }
    if (now_ms() - began_ms >= delay_ms) return error;
  }
}

static int sync_slowly(const char *name, int fd) {
  int error = wait_for_disk();
  if (error == 0) return ((int (*)(int))dlsym(RTLD_NEXT, name))(fd);
  errno = error;
  return -1;
}

int fsync(int fd) { return sync_slowly("fsync", fd); }
int fdatasync(int fd) { return sync_slowly("fdatasync", fd); }
