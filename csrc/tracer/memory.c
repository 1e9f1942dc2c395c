#include "memory.h"

#include <sys/ptrace.h>
#include <sys/uio.h>

#include "registers.h"

static ssize_t read_some(pid_t tid, uint64_t address, void *out, size_t size) {
    return process_vm_readv(tid, &(struct iovec){out, size}, 1, &(struct iovec){(void *)address, size}, 1, 0);
}

bool read_memory(pid_t tid, uint64_t address, void *out, size_t size) {
    return read_some(tid, address, out, size) == (ssize_t)size;
}

bool write_memory(pid_t tid, uint64_t address, const void *data, size_t size) {
    struct iovec local = {(void *)data, size}, remote = {(void *)address, size};
    return process_vm_writev(tid, &local, 1, &remote, 1, 0) == (ssize_t)size;
}

bool write_code(pid_t tid, uint64_t address, const uint64_t *words, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (ptrace(PTRACE_POKETEXT, tid, address + i * sizeof *words, words[i])) return false;
    return true;
}

struct words {
    pid_t tid;
    uint64_t address;
    size_t next, count;
    uint64_t buffer[256];
};

/* The next word of a thread's memory, or 0 past the end of a mapping. */
static uint64_t next_word(struct words *words) {
    if (words->next == words->count) {
        ssize_t size = read_some(words->tid, words->address, words->buffer, sizeof words->buffer);
        if (size < (ssize_t)sizeof(uint64_t)) return 0;
        words->address += (size_t)size;
        words->count = (size_t)size / sizeof(uint64_t);
        words->next = 0;
    }
    return words->buffer[words->next++];
}

/* Finds the auxiliary vector on the stack, after the argument count and two lists of pointers. */
uint64_t auxiliary_value_of(pid_t tid, uint64_t wanted) {
    registers values;
    if (!get_registers(tid, &values)) return 0;
    struct words words = {.tid = tid, .address = *stack_pointer(&values) + sizeof(uint64_t)};
    for (int list = 0; list < 2; list++)
        while (next_word(&words)) {}
    for (uint64_t type; (type = next_word(&words)) != AT_NULL;) {
        uint64_t value = next_word(&words);
        if (type == wanted) return value;
    }
    return 0;
}
