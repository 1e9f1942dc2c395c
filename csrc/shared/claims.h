/* What the postponed steps of a build still need as it is: a Bloom filter of names and files. See steps/backlog.c.
 *
 * A change that may touch any of it waits until those steps are stored. One that slips by costs a step its place in
 * the cache, never a wrong result: the recorder notices it like any change by others. */
#pragma once

#include "log.h"
#include "text.h"

#define CLAIMS_SIZE (LOG_FIRST_EVENT - LOG_CLAIMS_OFFSET)
#define BITS_PER_CLAIM 3

static inline uint8_t *claims_of(const struct log *log) { return (uint8_t *)log->header + LOG_CLAIMS_OFFSET; }

static inline size_t claim_bit(uint64_t key, int turn) { return (key >> 20 * turn) % (8 * CLAIMS_SIZE); }

static inline uint64_t key_of_name(const char *name, size_t length) { return hash_bytes(0, name, length); }

/* By the folder's real path. That of the top one is empty. */
static inline uint64_t key_of_members(const char *folder, size_t length) { return hash_bytes(1, folder, length); }

static inline uint64_t key_of_file(uint64_t device, uint64_t inode) { return hash_word(device, inode); }

static inline bool is_claimed(const struct log *log, uint64_t key) {
    for (int turn = 0; turn < BITS_PER_CLAIM; turn++) {
        size_t bit = claim_bit(key, turn);
        if (!(__atomic_load_n(&claims_of(log)[bit / 8], __ATOMIC_RELAXED) >> bit % 8 & 1)) return false;
    }
    return true;
}

static inline void claim(struct log *log, uint64_t key) {
    if (is_claimed(log, key)) return;
    for (int turn = 0; turn < BITS_PER_CLAIM; turn++) {
        size_t bit = claim_bit(key, turn);
        __atomic_fetch_or(&claims_of(log)[bit / 8], 1 << bit % 8, __ATOMIC_RELAXED);
    }
}
