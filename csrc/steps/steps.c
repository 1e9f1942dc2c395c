#include "steps.h"

#include <sys/mman.h>
#include <sys/wait.h>

#include "shared/cleanup.h"
#include "shared/text.h"
#include "tracer/memory.h"

static struct message build_request;
static uint64_t never_steps[1024];

static uint64_t *never_slot(uint64_t executable) { return &never_steps[executable % COUNT(never_steps)]; }

static uint64_t identify_executable(struct subject *subject) {
    struct stat status = {0};
    subject_stat(subject, (struct name){AT_FDCWD, "/proc/self/exe"}, false, &status);
    return hash_word(hash_word(status.st_dev, status.st_ino), (uint64_t)nanoseconds(status.st_ctim));
}

static struct step *open_step_of(struct step *step) {
    while (step && step->dossier < 0) step = step->parent;
    return step;
}

static bool is_within(const struct task *task, const struct step *step) {
    const struct step *own = task->step;
    while (own && own != step) own = own->parent;
    return own;
}

static void close_step(struct step *step) {
    close_descriptor(&step->dossier);
    step->dossier = -1;
    free_core(step);
}

static void forget_candidate(struct task *task) {
    if (task->candidate) close_step(task->candidate);
    free(task->candidate);
    task->candidate = NULL;
}

static void note_exec(struct supervisor *supervisor, struct task *task) {
    static bool root_has_started;
    bool is_the_build = !root_has_started;
    root_has_started = true;
    struct step *parent = open_step_of(task->step);
    if (is_the_build || !has_server() || (parent && parent->is_leaf) || task->confined ||
        log_has(supervisor->log, LOG_VIEW_CHANGED))
        return;
    struct subject subject = subject_of(supervisor, task);
    uint64_t executable = identify_executable(&subject);
    if (*never_slot(executable) == executable || !(task->candidate = malloc(sizeof *task->candidate))) return;
    *task->candidate = (struct step){
        .parent = parent,
        .leader = task->pid,
        .id = __atomic_load_n(&supervisor->log->header->head, __ATOMIC_ACQUIRE),
        .started_ns = clock_ns(CLOCK_REALTIME),
        .dossier = -1,
        .executable = executable,
    };
}

static struct errand errand_about(struct supervisor *supervisor, const struct task *task, const struct step *step) {
    return (struct errand){
        .step = *step,
        .parent_id = step->parent ? step->parent->id : 0,
        .subject = subject_of(supervisor, task),
        .request = &build_request,
    };
}

static bool hold_at_start(struct supervisor *supervisor, struct task *task) {
    struct step *step = task->candidate;
    if (!step) return false;
    if (step->dossier < 0) step->dossier = memfd_create("xtrace-step", MFD_CLOEXEC);
    step->server = server_in_turn();
    struct errand errand = errand_about(supervisor, task, step);
    /* Only the tracer may read registers and, under Yama, memory. */
    struct subject subject = errand.subject;
    const char *program = subject_string(&subject, auxiliary_value_of(task->tid, AT_EXECFN));
    if (program) strcpy(errand.program, program);
    task->envoy = program && may_keep_descriptor(step->dossier) ? send_envoy(&errand) : 0;
    if (!task->envoy) forget_candidate(task);
    return task->envoy;
}

static void ask_again(struct supervisor *supervisor, struct task *task) {
    if (!has_server()) forget_candidate(task);
    if (hold_at_start(supervisor, task)) return;
    prepare_program(supervisor, task);
    resume(task, 0);
}

static void follow_verdict(struct supervisor *supervisor, struct task *task, enum verdict verdict) {
    struct step *step = task->candidate;
    if (verdict == VERDICT_AFTER_BACKLOG) {
        if (!await_backlog(task, ask_again)) ask_again(supervisor, task);
        return;
    }
    if (verdict == VERDICT_RUN || verdict == VERDICT_RUN_AS_LEAF) {
        step->is_leaf = verdict == VERDICT_RUN_AS_LEAF;
        task->step = step; /* It is never freed, since survivors may point at it. */
        task->candidate = NULL;
        occupy_core(step);
        if (step->parent) {
            step->parent->has_inner = true;
            free_core(step->parent);
        }
    }
    if (verdict == VERDICT_NO_ANSWER) note_silent_server(step->server);
    if (verdict == VERDICT_NEVER_A_STEP) *never_slot(step->executable) = step->executable;
    if (verdict == VERDICT_HIT) begin_playback(task, take_descriptor(&step->dossier));
    else prepare_program(supervisor, task);
    forget_candidate(task);
    resume(task, 0);
}

struct census {
    const struct step *step;
    bool has_threads, has_others;
};

static void count_running(struct task *task, void *context) {
    struct census *census = context;
    /* While an envoy is at work on an inner step, that step's events are being replaced. */
    if ((task->is_exiting && !task->envoy && !task->after_backlog) || !is_within(task, census->step)) return;
    *(task->pid == census->step->leader ? &census->has_threads : &census->has_others) = true;
}

static void go_on_exiting(struct supervisor *supervisor, struct task *task);

/* False if the step goes on in another thread. */
static bool note_end(struct task *task, struct step *step) {
    struct census census = {.step = step};
    each_task(count_running, &census);
    unsigned long status;
    if (census.has_threads || ptrace(PTRACE_GETEVENTMSG, task->tid, 0, &status)) return false;
    step->status = (int)status;
    step->survivors = census.has_others;
    step->last_thread = task->tid;
    step->ended_ns = clock_ns(CLOCK_REALTIME);
    return true;
}

/* The parent must not go on to change the step's outputs before they are stored or claimed. One process may end
 * several steps. */
static bool hold_at_exit(struct supervisor *supervisor, struct task *task) {
    /* If it was killed while we asked, a hit's outputs must not arrive after its parent has gone on. */
    forget_candidate(task);
    if (task->envoy) return true;
    for (struct step *step; (step = open_step_of(task->step)) && step->leader == task->pid; close_step(step)) {
        if (!step->last_thread) {
            if (!note_end(task, step)) return false;
            if ((task->envoy = offer_to_backlog(supervisor->log, step))) return true;
        }
        if (step->last_thread != task->tid) return false;
        if (step->has_inner && await_backlog(task, go_on_exiting)) return true;
        struct errand errand = errand_about(supervisor, task, step);
        errand.kind = ERRAND_AFTER;
        if ((task->envoy = send_envoy(&errand))) {
            close_step(step);
            return true;
        }
    }
    return false;
}

static void go_on_exiting(struct supervisor *supervisor, struct task *task) {
    if (!hold_at_exit(supervisor, task)) resume(task, 0);
}

struct envoy_search {
    unsigned envoy;
    struct task *held;
};

static void match_envoy(struct task *task, void *context) {
    struct envoy_search *search = context;
    if (task->envoy == search->envoy) search->held = task;
}

static void on_child_end(struct supervisor *supervisor, pid_t child, int status) {
    struct envoy_search search = {.envoy = finished_errand(child, status)};
    if (!search.envoy) return;
    enum verdict verdict = is_verdict(status) ? WEXITSTATUS(status) : VERDICT_NO_STEP;
    note_backlog_errand(supervisor->log, search.envoy, verdict);
    each_task(match_envoy, &search);
    struct task *task = search.held;
    if (!task) return;
    task->envoy = 0;
    if (!task->candidate) {
        if (verdict == VERDICT_POSTPONED) close_step(open_step_of(task->step));
        go_on_exiting(supervisor, task);
        return;
    }
    if (!is_verdict(status)) log_incomplete(supervisor->log, task->pid, "the lookup of a step was cut short", "");
    follow_verdict(supervisor, task, verdict);
}

static void note_signal(struct task *task, const struct task *sender) {
    for (struct step *step = task->step; step && !(sender && is_within(sender, step)); step = step->parent)
        step->interrupted = true;
}

static bool on_trap(struct task *task) {
    if (task->playback) continue_playback(task);
    return task->playback;
}

static void note_death(struct task *task) {
    if (task->playback) end_playback(task);
    forget_candidate(task);
    for (struct step *step = task->step; step && step->leader == task->tid; step = step->parent) close_step(step);
}

void enable_steps(struct supervisor *supervisor, const struct message *request) {
    static const struct step_hooks hooks = {
        note_exec,  hold_at_start,  hold_at_exit,  on_child_end,  note_signal,  on_trap,
        note_death, close_stations, await_backlog, close_backlog, tend_backlog,
    };
    build_request = *request;
    allow_postponing(next_field(request, 'k', NULL));
    supervisor->steps = &hooks;
}
