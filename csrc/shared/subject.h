/* The process whose call is being logged: ourselves in the preload, a stopped thread in the supervisor.
 * With this one difference hidden, both log the same events with the same code. */
#pragma once

#include <linux/limits.h>

#include "log.h"

/* Room for the strings of one call. A hook may run on a small stack and cannot use malloc. */
#define SCRATCH_SIZE (16 * PATH_MAX)
#define FIRST_RECENT_COUNT 512
#define RECENT_COUNT (FIRST_RECENT_COUNT * (1 + 8 + 64))

struct subject {
    struct log *log;
    int pid;
    int tid;          /* 0 for ourselves */
    uint64_t program; /* Tells apart the programs that one pid has run. */
    uint64_t *recent; /* RECENT_COUNT hashes of what was logged lately */
    char *scratch;    /* the next free byte */
};

/* A path as given to a call, and the descriptor it is relative to. An empty one means the descriptor itself. */
struct name {
    int fd;
    const char *path;
};

/* Claims what was written at `scratch`, and ends it with a NUL. */
static inline char *subject_keep(struct subject *subject, size_t length) {
    char *text = subject->scratch;
    text[length] = 0;
    subject->scratch += length + 1;
    return text;
}

/* These three fail on an address that the kernel would refuse too, or else mark the trace incomplete. */
bool subject_read(struct subject *subject, uint64_t address, void *out, size_t size);
const char *subject_string(struct subject *subject, uint64_t address);
/* Faster, for an address that the kernel has just accepted. */
const char *subject_accepted_string(struct subject *subject, uint64_t address);

/* The same file, named so that our own calls reach it. */
struct name subject_locate(struct subject *subject, struct name name);
long subject_stat(struct subject *subject, struct name name, bool nofollow, struct stat *out);

/* The kernel's name for a descriptor or for AT_FDCWD, or NULL. */
char *subject_descriptor_path(struct subject *subject, int fd);
char *own_descriptor_path(struct subject *subject, int fd);

/* Opens /proc/TID/NAME. Returns a descriptor of our own, or -errno. */
long subject_open_process_file(const struct subject *subject, const char *name);

/* Marks the trace incomplete if it fails. */
uint32_t subject_umask(struct subject *subject);

/* Whether this was logged lately. From now on it counts as logged. */
bool subject_repeats(struct subject *subject, uint64_t hash);

static inline void subject_incomplete(struct subject *subject, const char *reason, const char *detail) {
    log_incomplete(subject->log, subject->pid, reason, detail);
}
