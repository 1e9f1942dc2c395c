/* The event log: a sparse file in shared memory that every traced process appends to, without a lock.
 * It never wraps, so no writer waits for a reader and no event is overwritten. */
#pragma once

#include "event.h"
#include "sys.h"

/* Between the header and the first event, the fast path keeps what it has learned about libraries, and a build
 * its watched files. */
#define LOG_IMPORTS_OFFSET 512
#define LOG_PLANS_OFFSET 4096
#define LOG_WATCHED_FILES_OFFSET (192 * 1024)
#define LOG_FIRST_EVENT (256 * 1024)

/* One process's mapping of a log. */
struct log {
    struct log_header *header;
    uintptr_t window; /* The widest mapping so far, with log2 of its size in the low bits: one word, for threads. */
};

/* A part of an event's content. */
struct piece {
    const void *data;
    size_t size;
};

#define TEXT(text) ((struct piece){text, strlen(text)})
#define SEPARATOR ((struct piece){"", 1})

/* Maps a log. False if the file is no log of this version. The descriptor is not needed afterwards. */
bool log_map(struct log *log, int fd);

/* The log's start, in a mapping that reaches `end`, or NULL. */
char *log_window(struct log *log, uint64_t end);

/* Appends an event. Returns its place in the log, or NULL if that is closed or full. */
struct event *log_append(struct log *log, struct event event, const struct piece *pieces, size_t count);

void log_text(struct log *log, enum op op, int pid, const char *text);
void log_incomplete(struct log *log, int pid, const char *reason, const char *detail);
/* As log_incomplete, for a nested launcher, whose other events do not count. */
void log_unseen_launcher(struct log *log, int pid, const char *reason);
void log_resolve(struct event *pending, int error);

static inline bool log_has(const struct log *log, enum log_flag flag) {
    return __atomic_load_n(&log->header->flags, __ATOMIC_RELAXED) & flag;
}

static inline void log_set(struct log *log, enum log_flag flag) {
    __atomic_fetch_or(&log->header->flags, flag, __ATOMIC_RELAXED);
}

static inline void log_advance_epoch(struct log *log) { __atomic_fetch_add(&log->header->epoch, 1, __ATOMIC_RELEASE); }

static inline uint32_t descriptor_bit(int fd) { return fd < 0 ? 0 : 1U << (fd < 31 ? fd : 31); }

static inline bool log_watches(const struct log *log, int fd) { return log->header->watched & descriptor_bit(fd); }
