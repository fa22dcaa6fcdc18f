/* Answers the lookups of names that end in ".test" from the files in $NAMES_FOLDER, and notes each in its "queries".
   A name's file holds a delay in milliseconds and then its IP addresses. Without any, the lookup fails. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

typedef int (*look_up)(const char *, const char *, const struct addrinfo *, struct addrinfo **);

static FILE *open_in_folder(const char *name, const char *mode) {
  char path[4096];
  snprintf(path, sizeof path, "%s/%s", getenv("NAMES_FOLDER"), name);
  return fopen(path, mode);
}

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **result) {
  look_up real = (look_up)dlsym(RTLD_NEXT, "getaddrinfo");
  const char *suffix = name == NULL ? NULL : strrchr(name, '.');
  if (suffix == NULL || strcmp(suffix, ".test") != 0) return real(name, service, hints, result);
  FILE *queries = open_in_folder("queries", "ae");
  if (queries != NULL) {
    fprintf(queries, "%d %s\n", getpid(), name);
    fclose(queries);
  }
  FILE *file = open_in_folder(name, "re");
  if (file == NULL) return EAI_NONAME;
  long delay_ms = 0;
  if (fscanf(file, "%ld", &delay_ms) != 1) delay_ms = 0;
  for (; delay_ms > 0; delay_ms -= 10) usleep(10000);
  char ip[64];
  *result = NULL;
  for (struct addrinfo **end = result; fscanf(file, "%63s", ip) == 1 && real(ip, service, hints, end) == 0;)
    while (*end != NULL) end = &(*end)->ai_next;
  fclose(file);
  return *result == NULL ? EAI_AGAIN : 0;
}
