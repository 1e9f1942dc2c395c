/* In a build, each step inherits files of its own, so the tracer sees the use of every descriptor. To keep the log
 * small, it logs a use only if some running step has inherited that file. Files share slots, which at worst logs more.
 */
#pragma once

#include "log.h"
#include "text.h"

/* A step that prints more is not stored. */
#define CAPTURE_BYTE_LIMIT (32 << 20)

/* Counts for the files whose device and inode hash to one slot. */
struct watched_file {
    uint16_t holders;   /* the running steps that inherited the file */
    uint16_t capturers; /* those for which it is stdout or stderr, so that the data is logged too */
    uint32_t bytes;     /* logged since the last capturer came */
};

#define WATCHED_FILE_COUNT ((LOG_FIRST_EVENT - LOG_WATCHED_FILES_OFFSET) / sizeof(struct watched_file))

static inline struct watched_file *watched_file(const struct log *log, uint64_t device, uint64_t inode) {
    return (struct watched_file *)((char *)log->header + LOG_WATCHED_FILES_OFFSET) +
           hash_word(device, inode) % WATCHED_FILE_COUNT;
}

/* Counts a step that starts or stops watching a file. `change` is 1 or -1. */
static inline void count_watcher(struct watched_file *file, bool captures, int change) {
    __atomic_fetch_add(&file->holders, (uint16_t)change, __ATOMIC_SEQ_CST);
    if (captures) __atomic_fetch_add(&file->capturers, (uint16_t)change, __ATOMIC_SEQ_CST);
    if (captures && change > 0) __atomic_store_n(&file->bytes, 0, __ATOMIC_RELAXED);
}
