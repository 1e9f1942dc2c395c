/* One run of a command: the launcher forks a supervisor and the command, and stands in for the command until it ends.
 */
#pragma once

#include "output.h"
#include "signals.h"
#include "tracer/session.h"
#include "wire.h"

struct job {
    char **argv;
    char **own_argv;
    const struct inherited *inherited;
    int64_t started_ns;
    enum backend backend;
    int log_descriptor;     /* If not -1, the command traces itself and finds an empty log at this number. */
    bool is_wrapped;        /* We are the launcher inside a wrapper, with its signal mask in place of the caller's. */
    bool exact_times;       /* The result may be stored, so changes to inputs must show in their ctime. */
    bool needs_descriptors; /* The launcher will still use those that it inherited. */
    const struct message *step_request; /* For a build: what each question about a step begins with. */
    const char *plan_cache;             /* or NULL */
    struct session session;
    struct output output;

    bool traced;
    pid_t supervisor, command;
    int supervisor_fd;
    struct inherited_signals signals;

    int status;
    bool interrupted, survivors;
    int log; /* -1 if there is none */
};

/* False if there is no such backend. */
bool parse_backend(const char *name, enum backend *out);

void run_job(struct job *job);

/* Ends the launcher with the command's status. */
__attribute__((noreturn)) void end_job(struct job *job);

/* children.c */
void start_children(struct job *job);

static inline bool job_has_net(const struct job *job) {
    return job->traced && !job->session.nested && job->session.log.header->backend != BACKEND_PRELOAD;
}
