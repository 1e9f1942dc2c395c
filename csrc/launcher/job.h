/* One run of a command. The launcher forks a supervisor and the command, and stands in for the command meanwhile. */
#pragma once

#include "output.h"
#include "signals.h"
#include "tracer/session.h"
#include "tracer/supervisor.h"

/* The caller sets the first group of fields. run_job uses the second, and leaves its result in the third. */
struct job {
    char **argv;
    char **own_argv;
    const struct inherited *inherited;
    int64_t started_ns;
    enum backend backend;
    int log_descriptor;     /* If not -1, the command traces itself and finds an empty log at this number. */
    bool in_sandbox;        /* We run inside a sandbox, and have bubblewrap's signal mask, not the caller's. */
    bool exact_times;       /* The result may be stored, so changes to inputs must show in their ctime. */
    bool needs_descriptors; /* The launcher will still use those that it inherited. */
    bool must_be_traced;    /* A report was asked for. */
    bool needs_no_trace;    /* Python wants to hear only that the command has ended. */
    const struct task_callbacks *step_callbacks; /* NULL unless the command is a build */
    const char *plan_cache;                      /* or NULL */
    struct session session;
    struct output output;

    bool traced;
    bool adopts_orphans; /* gVisor has no subreapers. */
    pid_t supervisor, command;
    int supervisor_fd;
    struct inherited_signals signals;

    int status;
    bool interrupted, survivors;
    int log; /* -1 if there is none */
};

/* Finds a backend by its name. False if there is none. */
bool parse_backend(const char *name, enum backend *out);

void run_job(struct job *job);

/* Ends the launcher with the command's status. */
__attribute__((noreturn)) void end_job(struct job *job);

/* survivors.c */
bool survivors_remain(const struct job *job);

/* children.c. Forks the supervisor and the command. False, with errno, if neither child is left. */
bool start_children(struct job *job);

static inline bool job_uses_seccomp(const struct job *job) {
    return job->traced && !job->session.nested && job->session.log.header->backend != BACKEND_PRELOAD;
}
