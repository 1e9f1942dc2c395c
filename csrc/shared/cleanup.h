#pragma once

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

static inline void close_descriptor(const int *fd) {
    int error = errno;
    if (*fd >= 0) close(*fd);
    errno = error;
}

static inline void free_pointer(void *pointer) { free(*(void **)pointer); }

#define CLOSE_AT_END __attribute__((cleanup(close_descriptor)))
#define FREE_AT_END __attribute__((cleanup(free_pointer)))

/* Takes a descriptor out of a variable that would close it. */
static inline int take_descriptor(int *fd) {
    int taken = *fd;
    *fd = -1;
    return taken;
}
