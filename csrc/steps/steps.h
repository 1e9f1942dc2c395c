/* The steps of a build: each program that it starts, with all that this program starts in turn.
 *
 * The supervisor holds a process at its exec and at its exit, and sends an envoy to ask Python about it, so that the
 * rest of the build goes on meanwhile. On a miss the program runs exactly as it would, with its own descriptors: its
 * output is overheard, not piped. On a hit the process writes the stored output and exits, without having run. */
#pragma once

#include <sys/wait.h>

#include "launcher/wire.h"
#include "tracer/supervisor.h"

struct step {
    struct step *parent;
    pid_t leader;
    uint64_t id; /* where its events begin in the log */
    int64_t started_ns;
    int dossier; /* A file that an envoy leaves for the next one, or with the output of a hit. -1 once it has ended. */
    uint64_t executable;
    unsigned server; /* which in turn it was asked of */
    bool is_leaf;    /* What it starts are no steps. */
    bool interrupted, survivors;
    int status;
};

/* An envoy's exit status. */
enum verdict {
    VERDICT_NO_STEP,
    VERDICT_NEVER_A_STEP, /* nor is any other run of this executable */
    VERDICT_RUN,
    VERDICT_RUN_AS_LEAF,
    VERDICT_HIT,
    VERDICT_NO_ANSWER,
};

static inline bool is_verdict(int status) { return WIFEXITED(status) && WEXITSTATUS(status) <= VERDICT_NO_ANSWER; }

/* All that an envoy is told. */
struct errand {
    enum { ERRAND_BEFORE, ERRAND_AFTER } kind;
    struct step step; /* Its parent cannot be followed. */
    uint64_t parent_id;
    struct subject subject;
    const struct message *request; /* the build's own */
    char program[PATH_MAX];
};

/* steps.c. `request` is the build's own, to which each step adds its fields. */
void enable_steps(struct supervisor *supervisor, const struct message *request);

/* stations.c */
/* The last few descriptors are not for keeping: the supervisor needs them to follow processes and paths. */
bool may_keep_descriptor(int fd);
/* Returns a ticket, or 0 if no envoy can go. */
unsigned send_envoy(const struct errand *errand);
/* For a child that has ended: the ticket of the errand that its status answers, or 0. */
unsigned finished_errand(pid_t ended, int status);
/* Later envoys see the supervisor's memory as it is now. */
void renew_stations(void);
/* Nothing stays for later envoys. */
void close_stations(void);

/* envoy.c */
enum verdict run_errand(struct errand *errand);

/* slice.c */
/* A log of the step's own events, or -1. */
int slice_step(struct log *log, const struct step *step);
/* Marks the step's events as covered by its summary, so that no enclosing step goes through them again. */
void retire_events(struct log *log, const struct step *step);

/* playback.c */
void begin_playback(struct task *task, int spool);
/* At a SIGTRAP. */
void continue_playback(struct task *task);
void end_playback(struct task *task);
