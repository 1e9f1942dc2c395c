/* The threads that the supervisor traces. */
#pragma once

#include "inject.h"
#include "shared/capture.h"

struct supervisor;

struct task {
    struct task *next;
    pid_t tid, pid;
    uint32_t program;   /* changes with each exec */
    bool confined;      /* It has a seccomp filter of its own. */
    bool in_call;       /* `call` waits for its result. */
    bool is_doomed;     /* A traced process has sent it SIGKILL. */
    pid_t signalled_by; /* the last traced process to aim `kill` at it */
    struct call call;
    struct injection injection;

    /* See steps/. */
    struct step *step, *candidate;
    struct playback *playback;
    unsigned envoy; /* the ticket of one that it waits for, or 0 */
    void (*after_backlog)(struct supervisor *supervisor, struct task *task); /* if it waits for that */
    bool is_exiting;

    /* See lending.c. */
    pid_t borrower, may_borrow_from;
    bool starts_borrower, held, awaited;
};

struct task *find_task(pid_t tid);
struct task *add_task(pid_t tid, pid_t pid);
void remove_task(struct task *task);
size_t task_count(void);
void each_task(void (*visit)(struct task *task, void *context), void *context);
