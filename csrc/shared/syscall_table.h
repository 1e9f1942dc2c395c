/* The shape of the rows in syscalls.def. */
#pragma once

#include <sched.h>

#include "sys.h"
#include "syscall_numbers.h"

#define NEW_VIEW_FLAGS (CLONE_NEWNS | CLONE_NEWPID)
#define LOCK_COMMANDS F_SETLK, F_SETLKW, F_OFD_SETLK, F_OFD_SETLKW

enum decoder {
    DECODE_OPEN,
    DECODE_OPEN_HOW,
    DECODE_LOOKUP,
    DECODE_CHDIR,
    DECODE_GETCWD,
    DECODE_EXEC,
    DECODE_CHANGE,
    DECODE_TRANSFER,
    DECODE_DUPLICATE,
    DECODE_SOCKET,
    DECODE_ADDRESS,
    DECODE_ACCEPT,
    DECODE_SEND,
    DECODE_NOTE,
    DECODE_CLOCK,
    DECODE_RANDOM,
    DECODE_HOST,
    DECODE_LOCK,
    DECODE_RING,
    DECODE_OPAQUE,
    DECODE_NEW_VIEW,
    DECODE_CONFINE,
    DECODE_DEBUG,
};

/* A call is of interest only if this holds for the lower half of an argument. */
struct condition {
    uint8_t argument;
    enum { ONE_OF, ANY_BIT } test : 8;
    uint32_t values[2];
};

/* A row holds no pointer, because the preload is mapped without being relocated. Argument 0 means "none". */
struct syscall_row {
    char name[20];
    uint16_t number;
    uint8_t decoder, op;
    uint8_t fd, path;          /* What the call is about. With no `fd` a path is relative to the working directory. */
    uint8_t source_fd, source; /* The old name of a link or rename, or where data comes from. */
    uint8_t flags, text;
    uint8_t data; /* A stat buffer, times, an address, an environment or a place for the answer. */
    bool nofollow;
    struct condition when;
};

/* The row for a call's number, or NULL for a call that is skipped. */
const struct syscall_row *syscall_row(long number);

/* The row for a call with these arguments, or NULL if it is of no interest. */
const struct syscall_row *row_for_call(long number, const uint64_t arguments[6]);

/* Whether the call is of interest only on watched descriptors. */
static inline bool row_is_about_descriptors(const struct syscall_row *row) {
    return row->decoder == DECODE_TRANSFER || row->decoder == DECODE_DUPLICATE;
}

/* Whether the supervisor must see the call itself. Most such calls change how the process must be traced. It also waits
 * for the result of accept, since a thread that blocked in the preload could not be cancelled. A connect may be to a
 * wineserver. */
static inline bool row_is_for_supervisor(const struct syscall_row *row) {
    return row->decoder == DECODE_NEW_VIEW || row->decoder == DECODE_CONFINE || row->decoder == DECODE_DEBUG ||
           row->decoder == DECODE_ACCEPT || row->number == SYS_connect;
}

/* The descriptor argument that can carry ALREADY_LOGGED, or 0. */
static inline uint8_t marked_argument(const struct syscall_row *row) {
    bool markable = row->decoder == DECODE_TRANSFER || row->decoder == DECODE_ADDRESS || row->decoder == DECODE_LOCK ||
                    row->decoder == DECODE_SEND;
    return markable ? row->fd ?: row->source_fd : 0;
}
