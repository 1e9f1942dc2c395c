/* Reading and writing whole files, those of /proc included. */
#pragma once

#include <linux/limits.h>
#include <stdbool.h>
#include <sys/types.h>

/* Reads a file. Returns its content with a NUL after it, for the caller to free, or NULL. */
char *read_whole_file(const char *path, size_t *size);
/* The same, of /proc/TID/NAME. */
char *read_process_file(pid_t tid, const char *name, size_t *size);

/* Where /proc/TID/NAME leads. */
bool read_process_link(pid_t tid, const char *name, char out[PATH_MAX]);

/* Writes all the data, and waits for room if the descriptor does not block. Sets errno. */
bool write_all(int fd, const void *data, size_t size);
