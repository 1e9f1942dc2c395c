/* Telling a run that was cut short from outside, whose result may be partial even if it ends with status 0. */
#include <sys/wait.h>
#include <unistd.h>

#include "supervisor.h"

/* Notes a signal that may have cut the run short. `sender` is NULL if it is not traced. */
static void note_interruption(struct supervisor *supervisor, struct task *task, struct task *sender) {
    if (!sender) log_set(supervisor->log, LOG_INTERRUPTED);
    if (supervisor->callbacks) supervisor->callbacks->note_signal(task, sender);
}

void note_delivery(struct supervisor *supervisor, struct task *task, int signal) {
    siginfo_t info;
    if (!signal_interrupts(signal) || ptrace(PTRACE_GETSIGINFO, task->tid, 0, &info)) return;
    if (info.si_code == SI_USER && task->signalled_by && info.si_pid == task->signalled_by) return;
    /* So the wineserver suspends and ends threads. Its requests tell whether a process ended of its own accord. */
    if (task->wine && info.si_code == SI_TKILL && (signal == SIGUSR1 || signal == SIGQUIT)) return;
    bool from_terminal = info.si_code == SI_KERNEL && (signal == SIGINT || signal == SIGQUIT || signal == SIGHUP);
    if (from_terminal || info.si_code == SI_USER || info.si_code == SI_QUEUE || info.si_code == SI_TKILL)
        note_interruption(supervisor, task, find_task(info.si_pid));
}

struct kill {
    struct supervisor *supervisor;
    struct task *sender;
    pid_t target;
    int signal;
};

static void note_if_targeted(struct task *task, void *context) {
    const struct kill *call = context;
    if (task->pid != call->target && (call->target >= 0 || getpgid(task->pid) != -call->target)) return;
    task->was_sent_sigkill |= call->signal == SIGKILL;
    task->signalled_by = call->sender->pid;
    note_interruption(call->supervisor, task, call->sender);
}

/* Notes a signal as it is sent. SIGKILL makes no stop on its way, nor does a signal that is taken with sigwait or a
 * signalfd. By the time of any other's stop, its sender may be gone. */
void note_kill(struct supervisor *supervisor, struct task *sender) {
    int signal = (int)sender->call.arguments[1];
    if (!signal || !signal_interrupts(signal)) return;
    pid_t target = (pid_t)sender->call.arguments[0] ?: -getpgid(sender->pid);
    each_task(note_if_targeted, &(struct kill){supervisor, sender, target, signal});
}

void note_cause_of_death(struct supervisor *supervisor, struct task *task, int status) {
    if (WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL && !task->was_sent_sigkill)
        note_interruption(supervisor, task, NULL);
}
