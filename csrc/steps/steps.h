/* The steps of a build: each program that it starts, with all that this program starts in turn.
 *
 * The supervisor holds a process at its exec and at its exit, and sends an envoy to ask Python about it, so that the
 * rest of the build goes on meanwhile. On a miss the program runs exactly as it would, with its own descriptors: its
 * output is overheard, not piped. On a hit the process writes the stored output and exits, without having run.
 * At an exit, a quicker errand may put the step in the backlog instead. */
#pragma once

#include <sys/wait.h>

#include "launcher/wire.h"
#include "tracer/supervisor.h"

struct step {
    struct step *parent;
    pid_t leader, last_thread;
    uint64_t id; /* where its events begin in the log */
    int64_t started_ns, ended_ns;
    int dossier; /* A file that an envoy leaves for the next one, or with the output of a hit. -1 once it has ended. */
    uint64_t executable;
    unsigned server; /* which in turn it was asked of */
    bool is_leaf;    /* What it starts are no steps. */
    bool has_inner;  /* Some step within it has run. */
    bool has_core;   /* It is taken to keep one busy. */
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
    VERDICT_AFTER_BACKLOG, /* Ask again then. */
    VERDICT_POSTPONED,
    VERDICT_NO_ENVOY, /* from its station */
    VERDICT_NO_ANSWER,
};

static inline bool is_verdict(int status) { return WIFEXITED(status) && WEXITSTATUS(status) <= VERDICT_NO_ANSWER; }

/* All that an envoy is told. */
struct errand {
    enum { ERRAND_BEFORE, ERRAND_AFTER, ERRAND_POSTPONE, ERRAND_LATER } kind;
    struct step step; /* Its parent cannot be followed. */
    uint64_t parent_id;
    struct subject subject;
    const struct message *request; /* the build's own */
    char program[PATH_MAX];
};

/* steps.c. `request` is the build's own, to which each step adds its fields. */
void enable_steps(struct supervisor *supervisor, const struct message *request);

/* backlog.c */
void allow_postponing(bool allowed);
void occupy_core(struct step *step);
void free_core(struct step *step);
/* Returns the ticket of an envoy that tries to postpone the step, or 0. */
unsigned offer_to_backlog(struct log *log, const struct step *step);
void note_backlog_errand(struct log *log, unsigned envoy, enum verdict verdict);
/* These three are among the step_hooks. */
bool await_backlog(struct task *task, void (*go_on)(struct supervisor *supervisor, struct task *task));
void close_backlog(void);
int64_t tend_backlog(struct supervisor *supervisor);

/* stations.c */
int core_count(void);
/* The last few descriptors are not for keeping: the supervisor needs them to follow processes and paths. */
bool may_keep_descriptor(int fd);
/* Returns a ticket, or 0 if no envoy can go. */
unsigned send_envoy(const struct errand *errand);
bool has_errands(void);
/* For a child that has ended: the ticket of the errand that its status answers, or 0. */
unsigned finished_errand(pid_t ended, int status);
/* Envoys ask the resident server, then one of the build's own, and then none. */
unsigned server_in_turn(void);
bool has_server(void);
void note_silent_server(unsigned turn);
/* Nothing stays for later envoys. */
void close_stations(void);

/* envoy.c */
enum verdict run_errand(struct errand *errand);

/* postpone.c. `request` is about a step. */
uint64_t key_of_command(const struct message *request);
bool postpone_step(struct log *log, const struct step *step, struct message *request);

/* playback.c */
void begin_playback(struct task *task, int spool);
/* At a SIGTRAP. */
void continue_playback(struct task *task);
void end_playback(struct task *task);
