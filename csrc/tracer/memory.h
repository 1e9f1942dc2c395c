/* The memory of a stopped thread. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

bool read_memory(pid_t tid, uint64_t address, void *out, size_t size);
bool write_memory(pid_t tid, uint64_t address, const void *data, size_t size);

/* Writes to a thread's memory, even where the thread itself may not. */
bool write_code(pid_t tid, uint64_t address, const uint64_t *words, size_t count);

/* A value from the auxiliary vector, or 0 if there is none. Call it at the stop after an exec. */
uint64_t auxiliary_value_of(pid_t tid, uint64_t type);
