#include "supervisor.h"

#include <signal.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "memory.h"

#define WINE_POLL_NS 150000
#define WINE_GRACE_LIMIT_NS (5 * WINE_GRACE_NS)

bool seize(const struct supervisor *supervisor) {
    /* Without us the filter would fail their calls, and they might go on to write wrong results: hence EXITKILL. */
    long options = PTRACE_O_TRACESECCOMP | PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACEEXEC | PTRACE_O_TRACEFORK |
                   PTRACE_O_TRACEVFORK | PTRACE_O_TRACECLONE | PTRACE_O_EXITKILL;
    /* Older container profiles allow ptrace but not the calls that read and write memory. */
    long copy;
    if (!read_memory(getpid(), (uint64_t)&options, &copy, sizeof copy) ||
        !write_memory(getpid(), (uint64_t)&copy, &options, sizeof copy))
        return false;
    return !ptrace(PTRACE_SEIZE, supervisor->root, 0, options | (supervisor->callbacks ? PTRACE_O_TRACEEXIT : 0));
}

/* Waits for one stop or exit and handles it. False if nothing had happened, or nobody is left. */
static bool handle_next(struct supervisor *supervisor, int options) {
    int status;
    pid_t tid = waitpid(-1, &status, __WALL | options);
    if (tid <= 0) return tid < 0 && errno == EINTR;
    struct task *task = find_task(tid);
    /* The command could not install its filter. This is its first stop since, at its exec or for a signal. */
    if (WIFSTOPPED(status) && supervisor->log->header->backend == BACKEND_PRELOAD) {
        ptrace(PTRACE_DETACH, tid, 0, status >> 16 ? 0 : WSTOPSIG(status));
        return false;
    }
    if (WIFSTOPPED(status)) on_stop(supervisor, task ?: adopt_unannounced(supervisor, tid), status);
    else if (task) on_death(supervisor, task, status);
    else if (supervisor->callbacks) supervisor->callbacks->on_child_end(supervisor, tid, status);
    return true;
}

/* Polls briefly for the next stop. Under Wine one stop follows another at once, and waking an idle core takes longer
 * than handling a stop. */
static bool handle_prompt_stop(struct supervisor *supervisor) {
    if (!log_has(supervisor->log, LOG_WINE)) return false;
    for (int64_t deadline = clock_ns(CLOCK_MONOTONIC) + WINE_POLL_NS; clock_ns(CLOCK_MONOTONIC) < deadline;) {
        if (handle_next(supervisor, WNOHANG)) return true;
        sched_yield();
    }
    return false;
}

/* Gives the remaining processes a moment to end. Wine's console process may still be starting when a short program has
 * ended, so its calls put off the deadline. */
static void await_stragglers(struct supervisor *supervisor) {
    bool is_wine = log_has(supervisor->log, LOG_WINE);
    int64_t now = clock_ns(CLOCK_MONOTONIC), deadline = now + (is_wine ? WINE_GRACE_NS : GRACE_NS);
    int64_t last_deadline = is_wine ? now + WINE_GRACE_LIMIT_NS : deadline;
    /* A plain sleep would slow each stop of a process that is still at work. */
    sigset_t news = only_signal(SIGCHLD);
    sigprocmask(SIG_BLOCK, &news, NULL);
    while (task_count() && (now = clock_ns(CLOCK_MONOTONIC)) < deadline && now < last_deadline) {
        if (handle_next(supervisor, WNOHANG)) deadline = now + WINE_GRACE_NS;
        else sigtimedwait(&news, NULL, &(struct timespec){0, 1000 * GRACE_POLL_US});
    }
}

void supervise(struct supervisor *supervisor) {
    add_task(supervisor->root, supervisor->root);
    while (supervisor->root && (handle_prompt_stop(supervisor) || handle_next(supervisor, 0))) {}
    if (supervisor->log->header->backend == BACKEND_PRELOAD) return;

    await_stragglers(supervisor);
    log_set(supervisor->log, task_count() ? LOG_CLOSED | LOG_SURVIVORS : LOG_CLOSED);
    /* What is done to the caller's job from now on must not reach those who left it. */
    if (task_count()) setsid();
    send(supervisor->launcher_fd, "", 1, MSG_NOSIGNAL);

    while (handle_next(supervisor, 0)) {}
}
