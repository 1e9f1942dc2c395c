/* From a system call to its events. */
#pragma once

#include "syscall_table.h"
#include "tracee.h"

/* One system call of a traced process, from its entry to its return. */
struct call {
    const struct syscall_row *row;
    uint64_t arguments[6];
    struct event *pending; /* a change, logged before it is made */
    struct event file;     /* what a write goes to, or what is locked */
    int open_flags;
    uint32_t creation_mode;
    /* Who wants the call's answer, as far as the preload or the supervisor can tell. */
    enum { FOR_PROGRAM, FOR_LIBRARY, FOR_TEMPORARY_NAME } purpose;
    bool is_runnable; /* what capture_exec said */
};

/* Logs what is known before the call. True if capture_exit must follow with its result. */
bool capture_enter(struct tracee *tracee, struct call *call);
void capture_exit(struct tracee *tracee, struct call *call, long result);

/* Whether the call gives the program a seccomp filter of its own, which may forbid the preload's calls. */
bool call_confines(const struct call *call);

void capture_new_view(struct tracee *tracee, const char *call_name);

/* The op for a read of this clock: OP_WALL_CLOCK or OP_TIMER. */
enum op clock_op(int clock);
/* Logs one of those two, unless it has been logged for this process. */
void capture_clock(struct tracee *tracee, enum op op);

/* Whether this has the form of the draws that glibc makes for malloc and for temporary names. */
bool is_small_draw(const struct call *call);

/* Logs what the kernel will look at to run this. False if it cannot run without an emulator. */
bool capture_exec(struct tracee *tracee, struct name name, bool nofollow);

/* Completes and logs an OP_BEGIN or OP_START. `arguments` are NUL-terminated, one after another. */
void capture_start(struct tracee *tracee, struct event event, struct piece arguments);
