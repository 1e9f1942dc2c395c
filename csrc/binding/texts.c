/* Finding which of many short texts some data holds, in one pass over it. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#pragma GCC visibility push(default)
#include "binding.h"
#pragma GCC visibility pop

#define KEY_SIZE 3
#define SLOT_BITS 14

/* A text, filed under three of its bytes. */
struct sought {
    const char *text;
    size_t size, key_offset;
    uint32_t next; /* in the same slot, counted from 1 */
};

static uint32_t slot_of(const char *key) {
    const unsigned char *bytes = (const unsigned char *)key;
    return (bytes[0] | (uint32_t)bytes[1] << 8 | (uint32_t)bytes[2] << 16) * 2654435761U >> (32 - SLOT_BITS);
}

/* Zeros are far too common in binary files to make a key. */
static size_t choose_key(const char *text, size_t size) {
    size_t offset = 0;
    while (offset + KEY_SIZE < size && !text[offset]) offset++;
    return offset;
}

int xt_find_texts(const char *data, size_t size, const char *texts, const size_t *sizes, size_t count, char *found) {
    struct sought *all = malloc(count * sizeof *all);
    uint32_t *slots = calloc(1 << SLOT_BITS, sizeof *slots);
    int has_room = all && slots;
    for (uint32_t i = 0; has_room && i < count; texts += sizes[i++]) {
        all[i] = (struct sought){texts, sizes[i], choose_key(texts, sizes[i]), 0};
        if (sizes[i] < KEY_SIZE) {
            found[i] = memmem(data, size, texts, sizes[i]) != NULL;
            continue;
        }
        uint32_t *slot = &slots[slot_of(texts + all[i].key_offset)];
        all[i].next = *slot;
        *slot = i + 1;
    }
    for (size_t at = 0; has_room && at + KEY_SIZE <= size; at++)
        for (uint32_t *link = &slots[slot_of(data + at)]; *link;) {
            struct sought *each = &all[*link - 1];
            size_t start = at - each->key_offset;
            if (at >= each->key_offset && each->size <= size - start && !memcmp(data + start, each->text, each->size)) {
                found[*link - 1] = 1;
                *link = each->next;
            } else link = &each->next;
        }
    free(all);
    free(slots);
    return has_room;
}
