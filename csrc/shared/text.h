/* String helpers that need no C library. */
#pragma once

#include "sys.h"

/* These two return the end of what they wrote, which is a NUL. */
static inline char *put_text(char *out, const char *text) {
    while ((*out = *text++)) out++;
    return out;
}

static inline char *put_number(char *out, unsigned long number) {
    char digits[20];
    size_t count = 0;
    do digits[count++] = (char)('0' + number % 10);
    while (number /= 10);
    while (count) *out++ = digits[--count];
    *out = 0;
    return out;
}

/* What follows the prefix, or NULL. */
static inline const char *after_prefix(const char *text, const char *prefix) {
    while (*prefix)
        if (*text++ != *prefix++) return NULL;
    return text;
}

static inline bool ends_with(const char *text, const char *suffix) {
    size_t length = strlen(text), suffix_length = strlen(suffix);
    return length >= suffix_length && after_prefix(text + length - suffix_length, suffix);
}

/* Mixes a word into a hash. `hash` may be a small number too. It is spread first, or two such pairs could have the same
 * exclusive or. */
static inline uint64_t hash_word(uint64_t hash, uint64_t word) {
    __uint128_t product = (__uint128_t)(hash * 0xbf58476d1ce4e5b9 ^ word ^ 0x243f6a8885a308d3) * 0x9e3779b97f4a7c15;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

static inline uint64_t hash_bytes(uint64_t hash, const void *data, size_t size) {
    const unsigned char *bytes = data;
    uint64_t word;
    for (hash = hash_word(hash, size); size >= sizeof word; size -= sizeof word, bytes += sizeof word) {
        __builtin_memcpy(&word, bytes, sizeof word);
        hash = hash_word(hash, word);
    }
    for (word = 0; size; size--) word = word << 8 | *bytes++;
    return hash_word(hash, word);
}
