#include "tracee.h"

#include <signal.h>
#include <sys/uio.h>

#include "text.h"

#define SMALLEST_PAGE 4096
#define BUCKET_SIZE 8
#define STATUS_SIZE 1024 /* of /proc/PID/status: enough for the lines that we read */

static long read_memory(struct tracee *tracee, uint64_t address, void *out, size_t size) {
    struct iovec local = {out, size}, remote = {(void *)address, size};
    long result = sys(SYS_process_vm_readv, tracee->tid, &local, 1, &remote, 1, 0);
    /* A thread that is gone makes no call. */
    if (failed(result) && result != -EFAULT && result != -ESRCH)
        tracee_incomplete(tracee, "the memory of a process cannot be read", "");
    return result;
}

/* Whether we can read an address. The kernel tries it as a signal mask: a refused `how` comes after the copy, and
 * changes nothing. */
static bool own_page_is_readable(uint64_t address) {
    uint64_t word = address & ~7UL;
    return word && sys(SYS_rt_sigprocmask, -1, word, 0, sizeof word) != -EFAULT;
}

bool tracee_read(struct tracee *tracee, uint64_t address, void *out, size_t size) {
    if (tracee->tid) return read_memory(tracee, address, out, size) == (long)size;
    if (!own_page_is_readable(address) || !own_page_is_readable(address + size - 1)) return false;
    memcpy(out, (const void *)address, size);
    return true;
}

/* How much of `size` bytes within one page belongs to the string, with its NUL. */
static size_t own_string_part(uint64_t address, size_t size) {
    if (!own_page_is_readable(address)) return size;
    size_t length = 1;
    while (length < size && ((const char *)address)[length - 1]) length++;
    return length;
}

const char *tracee_string(struct tracee *tracee, uint64_t address) {
    for (size_t length = 0; length < PATH_MAX;) {
        /* Most strings are short, and the next page may not be there. */
        size_t size = SMALLEST_PAGE - (address + length) % SMALLEST_PAGE;
        if (size > 256) size = 256;
        if (!tracee->tid) size = own_string_part(address + length, size);
        if (!tracee_read(tracee, address + length, tracee->scratch + length, size)) return NULL;
        for (size_t end = length + size; length < end; length++)
            if (!tracee->scratch[length]) return length < PATH_MAX ? tracee_keep(tracee, length) : NULL;
    }
    return NULL;
}

const char *tracee_accepted_string(struct tracee *tracee, uint64_t address) {
    return tracee->tid ? tracee_string(tracee, address) : (const char *)address;
}

static char *put_process(char *out, int id) { return put_number(put_text(out, "/proc/"), (unsigned)id); }

static char *put_descriptor(char *out, int tid, int fd) {
    out = tid ? put_process(out, tid) : put_text(out, "/proc/thread-self");
    return fd == AT_FDCWD ? put_text(out, "/cwd") : put_number(put_text(out, "/fd/"), (unsigned)fd);
}

/* Writes another name for the start of a path that means something else to each process, and returns the rest. */
static const char *translate_self(struct tracee *tracee, const char *path, char **out) {
    static const char standard[3][12] = {"/dev/stdin", "/dev/stdout", "/dev/stderr"};
    const char *rest;
    if ((rest = after_prefix(path, "/proc/self/"))) {
        *out = put_text(put_process(*out, tracee->pid), "/");
    } else if ((rest = after_prefix(path, "/proc/thread-self/"))) {
        *out = put_text(put_process(*out, tracee->tid), "/");
    } else if ((rest = after_prefix(path, "/dev/fd/"))) {
        *out = put_text(put_process(*out, tracee->tid), "/fd/");
    } else {
        for (int fd = 0; fd < 3 && !rest; fd++)
            if ((rest = after_prefix(path, standard[fd])) && (!*rest || *rest == '/'))
                *out = put_descriptor(*out, tracee->tid, fd);
            else rest = NULL;
    }
    return rest;
}

struct name tracee_locate(struct tracee *tracee, struct name name) {
    if (!tracee->tid) return name;
    char *out = tracee->scratch;
    const char *rest = name.path;
    if (*name.path != '/') {
        out = put_descriptor(out, tracee->tid, name.fd);
        if (*rest) *out++ = '/';
    } else if (!(rest = translate_self(tracee, name.path, &out))) {
        return name;
    }
    size_t length = (size_t)(put_text(out, rest) - tracee->scratch);
    if (length >= PATH_MAX) tracee_incomplete(tracee, "a path is too long to follow", "");
    return (struct name){AT_FDCWD, tracee_keep(tracee, length)};
}

long tracee_stat(struct tracee *tracee, struct name name, bool nofollow, struct stat *out) {
    char *scratch = tracee->scratch;
    int flags = !*name.path ? AT_EMPTY_PATH : nofollow ? AT_SYMLINK_NOFOLLOW : 0;
    name = tracee_locate(tracee, name);
    tracee->scratch = scratch;
    return sys(SYS_newfstatat, name.fd, name.path, out, flags);
}

static char *descriptor_path(struct tracee *tracee, int tid, int fd) {
    char link[48];
    put_descriptor(link, tid, fd);
    long length = sys(SYS_readlinkat, AT_FDCWD, link, tracee->scratch, PATH_MAX);
    return failed(length) || length == PATH_MAX ? NULL : tracee_keep(tracee, (size_t)length);
}

char *own_descriptor_path(struct tracee *tracee, int fd) { return descriptor_path(tracee, 0, fd); }

char *tracee_descriptor_path(struct tracee *tracee, int fd) {
    if (!tracee->tid && fd == AT_FDCWD) {
        long size = sys(SYS_getcwd, tracee->scratch, PATH_MAX);
        if (!failed(size)) return tracee_keep(tracee, (size_t)size - 1);
    }
    return descriptor_path(tracee, tracee->tid, fd);
}

long tracee_open_process_file(const struct tracee *tracee, const char *name) {
    char path[64];
    char *end = tracee->tid ? put_process(path, tracee->tid) : put_text(path, "/proc/thread-self");
    put_text(put_text(end, "/"), name);
    return sys(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
}

static const char *after_label(const char *text, const char *label) {
    const char *rest = NULL;
    while (*text && !rest) rest = after_prefix(text++, label);
    return rest;
}

static uint32_t own_umask(void) {
    uint64_t all = ~0UL, blocked;
    sys(SYS_rt_sigprocmask, SIG_SETMASK, &all, &blocked, sizeof all);
    long mask = sys(SYS_umask, 0777);
    sys(SYS_umask, mask);
    sys(SYS_rt_sigprocmask, SIG_SETMASK, &blocked, NULL, sizeof all);
    return (uint32_t)mask;
}

/* Reads the umask from /proc if it can. umask(2) can only read by writing, which would race with other threads. But
 * gVisor's /proc does not show it. */
uint32_t tracee_umask(struct tracee *tracee) {
    char *text = tracee->scratch;
    long fd = tracee_open_process_file(tracee, "status");
    long size = failed(fd) ? fd : sys(SYS_read, fd, text, STATUS_SIZE);
    if (!failed(fd)) sys(SYS_close, fd);
    text[failed(size) ? 0 : size] = 0;
    const char *digit = after_label(text, "\nUmask:\t");
    if (!digit && !tracee->tid && after_label(text, "\nThreads:\t1\n")) return own_umask();
    if (!digit) tracee_incomplete(tracee, "the umask of a process cannot be read", "");
    uint32_t mask = 0;
    while (digit && *digit >= '0') mask = mask * 8 + (uint32_t)(*digit++ - '0');
    return mask;
}

/* It keeps three tables, each eight times the last, so that a process pays only for as many pages as it has lookups. */
bool tracee_repeats(struct tracee *tracee, uint64_t hash) {
    hash = hash_word(hash, tracee->program << 32 | (uint32_t)tracee->pid) | 1;
    uint64_t *table = tracee->recent, *bucket = table;
    for (size_t size = FIRST_RECENT_COUNT; table < tracee->recent + RECENT_COUNT; table += size, size *= 8) {
        bucket = table + ((hash >> 32) & (size - BUCKET_SIZE));
        for (uint64_t *slot = bucket; slot < bucket + BUCKET_SIZE; slot++) {
            uint64_t held = __atomic_load_n(slot, __ATOMIC_RELAXED);
            if (held == hash) return true;
            if (held) continue;
            __atomic_store_n(slot, hash, __ATOMIC_RELAXED);
            return false;
        }
    }
    __atomic_store_n(&bucket[(hash >> 1) % BUCKET_SIZE], hash, __ATOMIC_RELAXED);
    return false;
}
