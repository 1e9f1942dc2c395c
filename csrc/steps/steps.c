#include "steps.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "client/server.h"
#include "shared/cleanup.h"
#include "shared/text.h"
#include "support/decision_log.h"
#include "tracer/memory.h"

/* The supervisor needs this many to follow processes and paths, so no state file may take them. */
#define SPARE_DESCRIPTORS 6

/* What a build keeps about each task. */
struct member {
    struct step *step;      /* the innermost one that it belongs to */
    struct step *candidate; /* its new program, until the verdict */
    struct step *ending;    /* the one that its helper is storing */
    struct playback *playback;
    pid_t helper; /* the one that it is held for, or 0 */
};

static struct message build_request;
static uint64_t never_steps[1024];
static long step_count;
static unsigned failed_servers;
static bool has_given_up;

static struct member *member(struct task *task) {
    if (!task->callback_data && !(task->callback_data = calloc(1, sizeof(struct member)))) abort();
    return task->callback_data;
}

static uint64_t *never_slot(uint64_t executable) { return &never_steps[executable % COUNT(never_steps)]; }

static uint64_t identify_executable(struct tracee *tracee) {
    struct stat status = {0};
    tracee_stat(tracee, (struct name){AT_FDCWD, "/proc/self/exe"}, false, &status);
    return hash_word(hash_word(status.st_dev, status.st_ino), (uint64_t)nanoseconds(status.st_ctim));
}

struct step *open_step_of(struct step *step) {
    while (step && step->state_file < 0) step = step->parent;
    return step;
}

struct step *unfinished_step_of(struct task *task) {
    return member(task)->candidate ?: open_step_of(member(task)->step);
}

static bool is_within(struct task *task, const struct step *step) {
    const struct step *own = member(task)->step;
    while (own && own != step) own = own->parent;
    return own;
}

static void close_step(struct step *step) {
    close_descriptor(&step->state_file);
    step->state_file = -1;
}

static void count_for_parent(const struct step *step) {
    if (!step || !step->parent) return;
    step->parent->inner_count++;
    step->parent->others_ns += clock_ns(CLOCK_REALTIME) - step->started_ns;
}

static void forget_candidate(struct task *task) {
    if (member(task)->candidate) close_step(member(task)->candidate);
    free(member(task)->candidate);
    member(task)->candidate = NULL;
}

static void note_exec(struct supervisor *supervisor, struct task *task) {
    static bool root_has_started;
    bool is_the_build = !root_has_started;
    root_has_started = true;
    struct step *parent = open_step_of(member(task)->step);
    if (is_the_build || has_given_up || (parent && parent->is_leaf) || task->confined ||
        log_has(supervisor->log, LOG_VIEW_CHANGED))
        return;
    struct tracee tracee = tracee_of(supervisor, task);
    uint64_t executable = identify_executable(&tracee);
    if (*never_slot(executable) == executable || !(member(task)->candidate = malloc(sizeof *member(task)->candidate)))
        return;
    *member(task)->candidate = (struct step){
        .parent = parent,
        .leader = task->pid,
        .id = __atomic_load_n(&supervisor->log->header->head, __ATOMIC_ACQUIRE),
        .started_ns = clock_ns(CLOCK_REALTIME),
        .state_file = -1,
        .executable = executable,
        .server = failed_servers,
    };
}

/* As fork. The helper keeps none of our descriptors but the step's state file. */
static pid_t fork_helper(struct step *step) {
    pid_t helper = fork();
    if (helper < 0) log_decision("step %lu: no helper can start: %s", step->id, strerror(errno));
    if (helper == 0) {
        keep_only(&step->state_file, 1);
        step->state_file = 3;
    }
    return helper;
}

static bool open_state_file(struct step *step) {
    struct rlimit limit;
    step->state_file = memfd_create("xtrace-step", MFD_CLOEXEC);
    bool has_room = step->state_file >= 0 && !getrlimit(RLIMIT_NOFILE, &limit) &&
                    (rlim_t)step->state_file + SPARE_DESCRIPTORS < limit.rlim_cur;
    if (!has_room) log_decision("step %lu: runs uncached, since no descriptor is left for it", step->id);
    return has_room;
}

static bool hold_at_start(struct supervisor *supervisor, struct task *task) {
    struct step *step = member(task)->candidate;
    if (!step) return false;
    /* Only the tracer may read registers and, under Yama, memory. */
    struct tracee tracee = tracee_of(supervisor, task);
    const char *program = tracee_string(&tracee, auxiliary_value_of(task->tid, AT_EXECFN));
    pid_t helper = program && open_state_file(step) ? fork_helper(step) : -1;
    if (helper == 0) _exit(report_step_start(&tracee, step, program, &build_request));
    if (helper < 0) forget_candidate(task);
    else member(task)->helper = helper;
    return helper > 0;
}

static void follow_verdict(struct supervisor *supervisor, struct task *task, enum verdict verdict) {
    struct step *step = member(task)->candidate;
    if (verdict == VERDICT_RUN || verdict == VERDICT_RUN_AS_LEAF) {
        step->number = step_count++;
        step->others_ns = clock_ns(CLOCK_REALTIME) - step->started_ns;
        step->is_leaf = verdict == VERDICT_RUN_AS_LEAF;
        member(task)->step = step; /* It is never freed, since survivors may point at it. */
        member(task)->candidate = NULL;
    }
    /* A server that hangs must not cost each step a timeout. */
    if (verdict == VERDICT_NO_ANSWER && step->server == failed_servers) {
        failed_servers++;
        has_given_up = !turn_to_private_server();
    }
    if (verdict == VERDICT_NEVER_A_STEP) *never_slot(step->executable) = step->executable;
    if (verdict == VERDICT_HIT) {
        step_count++;
        count_for_parent(step);
    }
    if (verdict == VERDICT_HIT) member(task)->playback = begin_playback(task->tid, take_descriptor(&step->state_file));
    else prepare_program(supervisor, task);
    forget_candidate(task);
    resume(task, 0);
}

/* What still runs in a step whose leader is exiting. */
struct remaining {
    const struct step *step;
    bool has_threads, has_others;
};

static void count_running(struct task *task, void *context) {
    struct remaining *remaining = context;
    /* While a helper is at work on an inner step, that step's events are being replaced. */
    if ((task->is_exiting && !member(task)->helper) || !is_within(task, remaining->step)) return;
    *(task->pid == remaining->step->leader ? &remaining->has_threads : &remaining->has_others) = true;
}

/* The parent must not go on to change the step's outputs before they are stored. One process may end several steps. */
static bool hold_at_exit(struct supervisor *supervisor, struct task *task) {
    /* If it was killed while we asked, a hit's outputs must not arrive after its parent has gone on. */
    forget_candidate(task);
    if (member(task)->helper) return true;
    for (struct step *step; (step = open_step_of(member(task)->step)) && step->leader == task->pid; close_step(step)) {
        struct remaining remaining = {.step = step};
        each_task(count_running, &remaining);
        unsigned long status;
        if (remaining.has_threads || ptrace(PTRACE_GETEVENTMSG, task->tid, 0, &status)) return false;
        step->status = (int)status;
        step->survivors = remaining.has_others;
        pid_t helper = fork_helper(step);
        if (helper == 0) {
            report_step_end(supervisor->log, step);
            _exit(0);
        }
        if (helper > 0) {
            member(task)->helper = helper;
            note_reader(helper, step->id);
            member(task)->ending = step;
            close_step(step);
            return true;
        }
    }
    return false;
}

struct helper_search {
    pid_t helper;
    struct task *held;
};

static void match_helper(struct task *task, void *context) {
    struct helper_search *search = context;
    if (member(task)->helper == search->helper) search->held = task;
}

static void on_child_end(struct supervisor *supervisor, pid_t child, int status) {
    struct helper_search search = {.helper = child};
    bool has_verdict = WIFEXITED(status) && WEXITSTATUS(status) <= VERDICT_NO_ANSWER;
    if (!has_verdict) log_decision("helper %d failed with wait status %d", child, status);
    reclaim_log(supervisor->log, child);
    each_task(match_helper, &search);
    struct task *task = search.held;
    if (!task) return;
    member(task)->helper = 0;
    count_for_parent(member(task)->ending);
    member(task)->ending = NULL;
    if (!member(task)->candidate) {
        if (!hold_at_exit(supervisor, task)) resume(task, 0);
        return;
    }
    if (!has_verdict) log_incomplete(supervisor->log, task->pid, "the lookup of a step was cut short", "");
    follow_verdict(supervisor, task, has_verdict ? WEXITSTATUS(status) : VERDICT_NO_STEP);
}

static void note_signal(struct task *task, struct task *sender) {
    for (struct step *step = member(task)->step; step && !(sender && is_within(sender, step)); step = step->parent)
        step->interrupted = true;
}

static bool on_trap(struct task *task) {
    if (member(task)->playback) continue_playback(member(task)->playback);
    return member(task)->playback;
}

static void note_death(struct task *task) {
    if (member(task)->playback) end_playback(member(task)->playback);
    forget_candidate(task);
    for (struct step *step = member(task)->step; step && step->leader == task->tid; step = step->parent)
        close_step(step);
}

static void note_birth(struct task *task, struct task *creator) { member(task)->step = member(creator)->step; }

/* If the new process stopped before its creator did, it was counted for its parent's step and not its creator's. */
static void note_sibling(struct supervisor *supervisor, struct task *creator) {
    if (member(creator)->step)
        log_incomplete(supervisor->log, creator->pid, "a step started a process with CLONE_PARENT", "");
}

const struct task_callbacks *enable_steps(const struct message *request) {
    static const struct task_callbacks callbacks = {
        note_birth,   note_sibling, note_exec, hold_at_start, hold_at_exit,
        on_child_end, note_signal,  on_trap,   note_death,
    };
    build_request = *request;
    return &callbacks;
}
