/* In a build, each step has inherited files of its own, so every descriptor is watched. To keep the log small, a use is
 * logged only if the file is tapped. Files share slots, which at worst logs more. */
#pragma once

#include "log.h"
#include "text.h"

/* A step that prints more is not stored. */
#define TAP_BYTE_LIMIT (32 << 20)

struct tap {
    uint16_t holders;
    uint16_t listeners; /* those of them for which it is stdout or stderr: what is written to it is logged too */
    uint32_t bytes;     /* logged since the last listener came */
};

#define TAP_COUNT ((LOG_CLAIMS_OFFSET - LOG_TAPS_OFFSET) / sizeof(struct tap))

static inline struct tap *tap_for(const struct log *log, uint64_t device, uint64_t inode) {
    return (struct tap *)((char *)log->header + LOG_TAPS_OFFSET) + hash_word(device, inode) % TAP_COUNT;
}

/* `change` is 1 or -1. */
static inline void hold_tap(struct tap *tap, bool listens, int change) {
    __atomic_fetch_add(&tap->holders, (uint16_t)change, __ATOMIC_SEQ_CST);
    if (listens) __atomic_fetch_add(&tap->listeners, (uint16_t)change, __ATOMIC_SEQ_CST);
    if (listens && change > 0) __atomic_store_n(&tap->bytes, 0, __ATOMIC_RELAXED);
}
