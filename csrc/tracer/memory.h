/* The memory of a stopped thread. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

bool read_memory(pid_t tid, uint64_t address, void *out, size_t size);
bool write_memory(pid_t tid, uint64_t address, const void *data, size_t size);

/* Writes even where the thread itself may not. */
bool write_code(pid_t tid, uint64_t address, const uint64_t *words, size_t count);

/* Reads word after word. Past the end of a mapping they are all 0. */
struct words {
    pid_t tid;
    uint64_t address;
    size_t next, count;
    uint64_t buffer[256];
};

uint64_t next_word(struct words *words);

/* The whole of /proc/TID/NAME, which the caller frees, or NULL. A NUL follows it. */
char *read_process_file(pid_t tid, const char *name, size_t *size);
