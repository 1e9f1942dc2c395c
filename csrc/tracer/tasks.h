/* The threads that the supervisor traces. */
#pragma once

#include "inject.h"
#include "shared/capture.h"
#include "wine.h"

/* One traced thread. */
struct task {
    struct task *next;
    pid_t tid, pid;
    uint32_t program;      /* changes with each exec */
    bool confined;         /* It has a seccomp filter of its own, or the one for Wine. */
    bool in_call;          /* `call` waits for its result. */
    bool was_sent_sigkill; /* A traced process has sent it SIGKILL. */
    pid_t signalled_by;    /* the last traced process to aim `kill` at it */
    struct call call;
    struct injection injection;
    uint64_t vdso_stubs; /* their address, or 0 */
    uint64_t call_count; /* its stops at calls since its exec */
    bool has_malloc_key;
    struct wine_thread *wine; /* or NULL */
    uint64_t joined_log_at;   /* If it is a nested launcher, it will read the log from no earlier than here. */

    bool is_exiting;     /* It has come to its exit stop. */
    void *callback_data; /* For the owner of the task_callbacks. It is freed with the task. */

    /* See emulated_ptrace.c. */
    pid_t debugger, may_attach_to;
    bool starts_debugger, held, awaited;
};

struct task *find_task(pid_t tid);
struct task *add_task(pid_t tid, pid_t pid);
void remove_task(struct task *task);
size_t task_count(void);
void each_task(void (*visit)(struct task *task, void *context), void *context);
