/* The steps of a build. A step is a program that the build starts, with all that this program starts in turn.
 *
 * The supervisor holds a process at its exec and at its exit. It forks a helper process to ask Python about it, so
 * that the rest of the build goes on meanwhile. On a miss the program runs with its own descriptors, and the tracer
 * copies what it writes to them. On a hit the process writes the stored output and exits, without having run. */
#pragma once

#include "client/wire.h"
#include "tracer/supervisor.h"

/* One step, or a program that becomes one if Python says so. */
struct step {
    struct step *parent;
    pid_t leader; /* its first process */
    uint64_t id;  /* where its events begin in the log */
    int64_t started_ns;
    int state_file;      /* The first helper leaves its request here, or a hit's output. -1 once the step has ended. */
    uint64_t executable; /* a hash of its identity */
    unsigned server;     /* how many servers had failed when it began */
    bool is_leaf;        /* The programs that it starts are not steps of their own. */
    bool interrupted, survivors;
    int status;
    long number, inner_count;
    int64_t others_ns; /* the part of its time that went to its lookup and to inner steps */
};

/* A helper's exit status. */
enum verdict {
    VERDICT_NO_STEP,
    VERDICT_NEVER_A_STEP, /* nor is any other run of this executable */
    VERDICT_RUN,
    VERDICT_RUN_AS_LEAF,
    VERDICT_HIT,
    VERDICT_NO_ANSWER,
};

/* steps.c. Each request about a step will repeat the fields that `request` has now. */
const struct task_callbacks *enable_steps(const struct message *request);
/* The step, or else the nearest around it that has not ended. NULL if there is none. */
struct step *open_step_of(struct step *step);
/* The task's candidate, or else its innermost step that has not ended. */
struct step *unfinished_step_of(struct task *task);

/* helper.c. Each runs in a helper process of its own. `program` is the path that was given to exec. */
enum verdict report_step_start(struct tracee *tracee, const struct step *step, const char *program,
                               struct message *request);
void report_step_end(struct log *log, const struct step *step);

/* slice.c */
/* A log of the step's own events, or -1. */
int slice_step(struct log *log, const struct step *step);
/* Marks the step's events as covered by its summary, so that no enclosing step goes through them again. */
void retire_events(struct log *log, const struct step *step, const struct message *reply);

/* reclaim.c */
/* Until this helper has ended, it may read the log from the offset `first` on. */
void note_reader(pid_t helper, uint64_t first);
/* At the end of each helper. Now and then it gives back the memory of retired events. */
void reclaim_log(struct log *log, pid_t ended_helper);

/* playback.c. A playback makes a stopped process write a spool and exit. */
struct playback *begin_playback(pid_t tid, int spool);
/* At each SIGTRAP of that process. */
void continue_playback(struct playback *playback);
void end_playback(struct playback *playback);
