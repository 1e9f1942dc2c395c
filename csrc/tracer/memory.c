#include "memory.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ptrace.h>
#include <sys/uio.h>
#include <unistd.h>

#include "shared/cleanup.h"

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

uint64_t next_word(struct words *words) {
    if (words->next == words->count) {
        ssize_t size = read_some(words->tid, words->address, words->buffer, sizeof words->buffer);
        if (size < (ssize_t)sizeof(uint64_t)) return 0;
        words->address += (size_t)size;
        words->count = (size_t)size / sizeof(uint64_t);
        words->next = 0;
    }
    return words->buffer[words->next++];
}

char *read_process_file(pid_t tid, const char *name, size_t *size) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/%s", tid, name);
    CLOSE_AT_END int fd = open(path, O_RDONLY | O_CLOEXEC);
    char *text = NULL;
    *size = 0;
    for (size_t room = 4096; fd >= 0; room *= 2) {
        char *larger = realloc(text, room + 1);
        if (!larger) break;
        text = larger;
        ssize_t count = read(fd, text + *size, room - *size);
        if (count < 0) break;
        *size += (size_t)count;
        text[*size] = 0;
        if (*size < room) return text;
    }
    free(text);
    *size = 0;
    return NULL;
}
