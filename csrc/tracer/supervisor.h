/* The process that holds the net. It is the launcher's child, beside the command, so that it can outlive both. */
#pragma once

#include <signal.h>

#include "tasks.h"

/* A pipeline's writer may still be dying when the shell has gone. That does not make it a survivor. */
#define GRACE_NS 20000000
#define GRACE_POLL_US 200

/* Where a build comes in. Those that hold return true if the task must stay stopped. */
struct step_hooks {
    void (*note_exec)(struct supervisor *supervisor, struct task *task); /* before the new program is logged */
    bool (*hold_at_start)(struct supervisor *supervisor, struct task *task);
    bool (*hold_at_exit)(struct supervisor *supervisor, struct task *task);
    void (*on_child_end)(struct supervisor *supervisor, pid_t child, int status);
    void (*note_signal)(struct task *task, const struct task *sender);
    bool (*on_trap)(struct task *task); /* True if it was ours. */
    void (*note_death)(struct task *task);
    void (*note_close)(void);
    /* Holds the task until no step is postponed, and then calls `go_on`. */
    bool (*await_backlog)(struct task *task, void (*go_on)(struct supervisor *supervisor, struct task *task));
    void (*close_backlog)(void); /* No further step is postponed, and the rest are due at once. */
    /* Returns in how many nanoseconds it must be called again, or 0 if only after the next stop or end. */
    int64_t (*tend_backlog)(struct supervisor *supervisor);
};

struct supervisor {
    const struct step_hooks *steps; /* NULL unless this is a build */
    struct log *log;
    int launcher_fd; /* a socket, on which one byte says that the trace is closed */
    pid_t root;      /* 0 once it has ended */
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

/* Sets errno. */
bool seize(const struct supervisor *supervisor);

/* Returns when no traced process is left. */
void supervise(struct supervisor *supervisor);

/* stops.c */
void on_stop(struct supervisor *supervisor, struct task *task, int status);
void resume(struct task *task, int signal);

/* processes.c */
struct task *adopt_unannounced(struct supervisor *supervisor, pid_t tid);
void on_fork(struct supervisor *supervisor, struct task *parent);
/* False if the task must stay stopped. */
bool on_exec(struct supervisor *supervisor, struct task *task);
void prepare_program(struct supervisor *supervisor, struct task *task);
void on_death(struct supervisor *supervisor, struct task *task, int status);
struct subject subject_of(struct supervisor *supervisor, const struct task *task);

/* interruptions.c */
void note_delivery(struct supervisor *supervisor, struct task *task, int signal);
void note_kill(struct supervisor *supervisor, const struct task *sender);
void note_cause_of_death(struct supervisor *supervisor, struct task *task, int status);

/* lending.c */
void keep_child_traced(struct task *task);
/* False if the task must stay stopped. */
bool on_debug_call(struct supervisor *supervisor, struct task *task);
/* True if the task is now held for its borrower. */
bool hold_if_lent(struct task *task);
void end_loans(struct task *dying);
