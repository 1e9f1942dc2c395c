/* System calls without the C library, for code that also runs inside traced programs. They return -errno. */
#pragma once

#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>

#include "arch.h"
#include "fast_path.h"

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define NS_PER_SECOND 1000000000LL

#define SYS_PADDED(nr, a, b, c, d, e, f, ...)                                                                          \
    arch_syscall(nr, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f))
#define sys(...) SYS_PADDED(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0)

static inline bool failed(long result) { return (unsigned long)result > -4096UL; }

static inline int64_t nanoseconds(struct timespec time) {
    /* A file's times can lie beyond what 64 bits of nanoseconds hold. */
    return (int64_t)((uint64_t)time.tv_sec * NS_PER_SECOND + (uint64_t)time.tv_nsec);
}

/* Reads a clock, with the mark that keeps our own reads out of any trace. */
static inline int64_t clock_ns(clockid_t clock) {
    struct timespec now = {0};
    sys(SYS_clock_gettime, clock, &now, (uint64_t)ALREADY_LOGGED << 32);
    return nanoseconds(now);
}
