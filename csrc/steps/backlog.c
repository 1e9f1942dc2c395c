/* Compiles and links that have ended, and are stored once a core is idle. Meanwhile the build goes on, as far as their
 * claims allow.
 *
 * Whoever cannot go on waits until the backlog is empty. That is worse than holding one step, so a build in which it
 * happens postpones ever fewer: Ninja, for one, removes each compile's depfile at once. */
#include "shared/claims.h"
#include "shared/cleanup.h"
#include "steps.h"

#define BACKLOG_LIMIT 64
#define LONGEST_PAUSE 255
/* What a killed build can lose, and how long other machines may wait for a result. */
#define LONGEST_WAIT_NS (10 * NS_PER_SECOND)
/* By then a build that has a next step for a free core has started it. */
#define REFILL_NS 20000000

static struct entry {
    struct step step; /* with a dossier of its own */
    enum { CLAIMING, WAITING, STORING } stage;
    unsigned envoy;
    bool lacked_envoy; /* for want of processes or descriptors. It gets one more try, when no other is about. */
    int64_t postponed_ns;
} entries[BACKLOG_LIMIT];
static size_t entry_count;

static bool is_allowed, is_awaited;
static unsigned pause_left, next_pause; /* in steps */
static int busy_cores;
static int64_t core_freed_ns;

void allow_postponing(bool allowed) { is_allowed = allowed; }

void occupy_core(struct step *step) {
    step->has_core = true;
    busy_cores++;
}

void free_core(struct step *step) {
    if (!step->has_core) return;
    step->has_core = false;
    busy_cores--;
    core_freed_ns = clock_ns(CLOCK_MONOTONIC);
}

static bool may_postpone(const struct step *step) {
    if (!is_allowed || is_awaited || entry_count == BACKLOG_LIMIT) return false;
    if (!step->is_leaf || step->status || step->survivors || step->interrupted) return false;
    if (!pause_left) return true;
    pause_left--;
    return false;
}

unsigned offer_to_backlog(struct log *log, const struct step *step) {
    if (!may_postpone(step)) return 0;
    struct errand errand = {.kind = ERRAND_POSTPONE, .step = *step, .subject.log = log};
    CLOSE_AT_END int dossier = fcntl(step->dossier, F_DUPFD_CLOEXEC, step->dossier);
    /* Steps that run need descriptors more. */
    unsigned envoy = dossier >= 0 && may_keep_descriptor(dossier + 2 * BACKLOG_LIMIT) ? send_envoy(&errand) : 0;
    if (!envoy) return 0;
    struct entry *entry = &entries[entry_count++];
    *entry = (struct entry){*step, CLAIMING, envoy, .postponed_ns = clock_ns(CLOCK_MONOTONIC)};
    entry->step.dossier = take_descriptor(&dossier);
    log_set(log, LOG_BACKLOG);
    return envoy;
}

bool await_backlog(struct task *task, void (*go_on)(struct supervisor *supervisor, struct task *task)) {
    if (!entry_count) return false;
    if (!is_awaited) {
        pause_left = next_pause;
        next_pause = (2 * next_pause + 1) & LONGEST_PAUSE;
    }
    task->after_backlog = go_on;
    return is_awaited = true;
}

void close_backlog(void) {
    is_allowed = false;
    is_awaited |= entry_count > 0;
}

static void remove_entry(struct log *log, struct entry *entry) {
    close(entry->step.dossier);
    memmove(entry, entry + 1, (size_t)(entries + --entry_count - entry) * sizeof *entry);
    if (entry_count) return;
    __atomic_fetch_and(&log->header->flags, ~(uint32_t)LOG_BACKLOG, __ATOMIC_RELAXED);
    memset(claims_of(log), 0, CLAIMS_SIZE);
}

/* An envoy that was killed gets no successor, since it may have retired some of the step's events. */
static void settle(struct log *log, struct entry *entry, enum verdict verdict) {
    if (verdict == VERDICT_NO_ANSWER) note_silent_server(entry->step.server);
    bool tries_again = verdict == VERDICT_NO_ENVOY && entry->stage == STORING && !entry->lacked_envoy;
    entry->lacked_envoy |= tries_again;
    if (tries_again || verdict == VERDICT_NO_ANSWER || verdict == VERDICT_POSTPONED) entry->stage = WAITING;
    else remove_entry(log, entry);
}

void note_backlog_errand(struct log *log, unsigned envoy, enum verdict verdict) {
    for (struct entry *entry = entries; entry < entries + entry_count; entry++)
        if (entry->stage != WAITING && entry->envoy == envoy) return settle(log, entry, verdict);
}

static struct entry *oldest_waiting(int *storing) {
    struct entry *oldest = NULL;
    *storing = 0;
    for (struct entry *entry = entries; entry < entries + entry_count; entry++) {
        *storing += entry->stage == STORING;
        if (!oldest && entry->stage == WAITING) oldest = entry;
    }
    return oldest;
}

static int64_t due_time(const struct entry *entry, int storing) {
    int spare = core_count() - busy_cores - storing;
    if (is_awaited || spare > 1) return 0;
    int64_t latest = entry->postponed_ns + LONGEST_WAIT_NS, idle = core_freed_ns + REFILL_NS;
    return spare == 1 && idle < latest ? idle : latest;
}

static void begin_storing(struct log *log, struct entry *entry) {
    entry->step.server = server_in_turn();
    struct errand errand = {.kind = ERRAND_LATER, .step = entry->step, .subject.log = log};
    entry->stage = STORING;
    if (!has_server()) remove_entry(log, entry);
    else if (!(entry->envoy = send_envoy(&errand))) settle(log, entry, VERDICT_NO_ENVOY);
}

static void release(struct task *task, void *supervisor) {
    void (*go_on)(struct supervisor *, struct task *) = task->after_backlog;
    task->after_backlog = NULL;
    if (go_on) go_on(supervisor, task);
}

int64_t tend_backlog(struct supervisor *supervisor) {
    int storing;
    for (struct entry *entry; (entry = oldest_waiting(&storing)) && storing < core_count();) {
        int64_t wait_ns = due_time(entry, storing) - clock_ns(CLOCK_MONOTONIC);
        if (wait_ns > 0) return wait_ns;
        if (entry->lacked_envoy && has_errands()) break;
        begin_storing(supervisor->log, entry);
    }
    if (is_awaited && !entry_count) {
        is_awaited = false;
        each_task(release, supervisor);
    }
    return 0;
}
