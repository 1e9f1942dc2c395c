/* The process whose call is being logged: ourselves in the preload, a stopped thread in the supervisor.
 * With this one difference hidden, both log the same events with the same code. */
#pragma once

#include <linux/limits.h>

#include "log.h"

/* Room for the strings of one call. A hook may run on a small stack and cannot use malloc. */
#define SCRATCH_SIZE (16 * PATH_MAX)
#define FIRST_RECENT_COUNT 512
#define RECENT_COUNT (FIRST_RECENT_COUNT * (1 + 8 + 64))

struct tracee {
    struct log *log;
    int pid;
    int tid;                          /* 0 for ourselves */
    uint64_t program;                 /* Tells apart the programs that one pid has run. */
    uint64_t *recent;                 /* RECENT_COUNT hashes of what was logged lately */
    char *scratch;                    /* the next free byte */
    bool under_wine;                  /* All its descriptors are watched, and each of its misses is logged. */
    struct folder_name *folder_names; /* FOLDER_NAME_COUNT of them, or NULL. They come with the scratch space. */
};

static inline bool tracee_watches(const struct tracee *tracee, int fd) {
    return log_watches(tracee->log, fd) || (tracee->under_wine && fd >= 0);
}

/* A path as given to a call, and the descriptor it is relative to. An empty one means the descriptor itself. */
struct name {
    int fd;
    const char *path;
};

/* Claims what was written at `scratch`, and ends it with a NUL. */
static inline char *tracee_keep(struct tracee *tracee, size_t length) {
    char *text = tracee->scratch;
    text[length] = 0;
    tracee->scratch += length + 1;
    return text;
}

/* These three fail on an address that the kernel would refuse too, or else mark the trace incomplete. */
bool tracee_read(struct tracee *tracee, uint64_t address, void *out, size_t size);
const char *tracee_string(struct tracee *tracee, uint64_t address);
/* Reads a string faster, for an address that the kernel has just accepted. */
const char *tracee_accepted_string(struct tracee *tracee, uint64_t address);

/* The same file, named so that our own calls reach it. */
struct name tracee_locate(struct tracee *tracee, struct name name);
long tracee_stat(struct tracee *tracee, struct name name, bool nofollow, struct stat *out);

/* The kernel's name for a descriptor or for AT_FDCWD, or NULL. */
char *tracee_descriptor_path(struct tracee *tracee, int fd);
char *own_descriptor_path(struct tracee *tracee, int fd);

/* Opens /proc/TID/NAME. Returns a descriptor of our own, or -errno. */
long tracee_open_process_file(const struct tracee *tracee, const char *name);

/* The tracee's umask. Marks the trace incomplete if it cannot be read. */
uint32_t tracee_umask(struct tracee *tracee);

/* Whether this was logged lately. From now on it counts as logged. */
bool tracee_repeats(struct tracee *tracee, uint64_t hash);

static inline void tracee_incomplete(struct tracee *tracee, const char *reason, const char *detail) {
    log_incomplete(tracee->log, tracee->pid, reason, detail);
}
