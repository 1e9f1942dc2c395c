/* The process that traces the command with ptrace. It is the launcher's child, beside the command, so that it can
 * outlive both. */
#pragma once

#include <signal.h>

#include "tasks.h"

/* A pipeline's writer may still be dying when the shell has gone. That does not make it a survivor. */
#define GRACE_NS 20000000
#define GRACE_POLL_US 200
/* Wine's console process ends, and its server lets go of the command's streams, once the server has noticed the end. */
#define WINE_GRACE_NS (2 * NS_PER_SECOND)

struct supervisor;

/* Lets other code follow the traced tasks and keep them stopped. A build uses this for its steps.
 * The `hold_` callbacks return true if the task must stay stopped; their owner then resumes it later. */
struct task_callbacks {
    void (*note_birth)(struct task *task, struct task *creator);
    void (*note_sibling)(struct supervisor *supervisor, struct task *creator); /* It cloned with CLONE_PARENT. */
    void (*note_exec)(struct supervisor *supervisor, struct task *task);       /* before the new program is logged */
    bool (*hold_at_start)(struct supervisor *supervisor, struct task *task);
    bool (*hold_at_exit)(struct supervisor *supervisor, struct task *task);
    void (*on_child_end)(struct supervisor *supervisor, pid_t child, int status); /* for a child that is not traced */
    void (*note_signal)(struct task *task, struct task *sender);                  /* The sender may be NULL. */
    bool (*on_trap)(struct task *task); /* True if the callbacks' owner caused this SIGTRAP. */
    void (*note_death)(struct task *task);
};

struct supervisor {
    const struct task_callbacks *callbacks; /* or NULL */
    struct log *log;
    int launcher_fd; /* a socket, on which one byte says that the trace is closed */
    pid_t root;      /* the command's first process, or 0 once it has ended */
};

static inline sigset_t only_signal(int signal) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, signal);
    return set;
}

/* Whether a run that gets this signal from outside may have been cut short. */
static inline bool signal_interrupts(int signal) {
    return signal != SIGCHLD && signal != SIGWINCH && signal != SIGURG && signal != SIGCONT && signal != SIGSTOP &&
           signal != SIGTSTP && signal != SIGTTIN && signal != SIGTTOU;
}

/* Attaches to the command. Sets errno. */
bool seize(const struct supervisor *supervisor);

/* Handles all stops. Returns when no traced process is left, or the command has turned to the preload backend. */
void supervise(struct supervisor *supervisor);

/* stops.c */
void on_stop(struct supervisor *supervisor, struct task *task, int status);
void resume(struct task *task, int signal);

/* processes.c */
struct task *adopt_unannounced(struct supervisor *supervisor, pid_t tid);
void on_fork(struct supervisor *supervisor, struct task *parent);
/* Handles a finished exec. False if the task must stay stopped. */
bool on_exec(struct supervisor *supervisor, struct task *task);
void prepare_program(struct supervisor *supervisor, struct task *task);
void on_death(struct supervisor *supervisor, struct task *task, int status);
struct tracee tracee_of(struct supervisor *supervisor, const struct task *task);

/* malloc_key.c. `previous` is the row of the task's last call before this one. */
bool draws_malloc_key(struct task *task, const struct syscall_row *previous);

/* interruptions.c */
void note_delivery(struct supervisor *supervisor, struct task *task, int signal);
void note_kill(struct supervisor *supervisor, struct task *sender);
void note_cause_of_death(struct supervisor *supervisor, struct task *task, int status);

/* emulated_ptrace.c */
void keep_child_traced(struct task *task);
/* Handles the command's own call of ptrace or wait. False if the task must stay stopped. */
bool on_debug_call(struct supervisor *supervisor, struct task *task);
/* Holds a task that a debugger has attached to, and returns whether it did. */
bool hold_if_attached(struct task *task);
void detach_all(struct task *dying);
