#include "signals.h"

#include <errno.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "sandbox.h"
#include "shared/cleanup.h"
#include "support/decision_log.h"
#include "support/files.h"
#include "support/inherited.h"
#include "tracer/supervisor.h"

#define RELAY_SIGNAL SIGRTMAX
#define FIRST_PAUSE_US 5000
#define LONGEST_PAUSE_US 500000

static pid_t the_supervisor, the_command, the_waker;
static volatile sig_atomic_t interrupted;
static bool command_is_sandbox;
static sigset_t ignored;

void block_signals(struct inherited_signals *saved) {
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, &saved->mask);
    /* If it were ignored, there would be no status to wait for. */
    sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, &saved->child_action);
}

void restore_signals(const struct inherited_signals *saved) {
    sigaction(SIGCHLD, &saved->child_action, NULL);
    sigprocmask(SIG_SETMASK, &saved->mask, NULL);
}

/* Whether a later signal has cancelled this one. SIGCONT and the signals that stop discard each other, so the later one
 * is all that the supervisor still has pending. */
static bool was_overtaken(int signal) {
    sigset_t pending;
    sigpending(&pending);
    if (signal == SIGTSTP || signal == SIGTTIN || signal == SIGTTOU) return sigismember(&pending, SIGCONT);
    return signal == SIGCONT &&
           (sigismember(&pending, SIGTSTP) || sigismember(&pending, SIGTTIN) || sigismember(&pending, SIGTTOU));
}

static void forward(int relay_signal, siginfo_t *info, void *context) {
    (void)relay_signal, (void)context;
    if (info->si_code != SI_QUEUE) return;
    int error = errno, signal = info->si_value.sival_int;
    sigset_t set = only_signal(signal);
    bool sent_to_group = sigtimedwait(&set, NULL, &(struct timespec){0}) == signal || was_overtaken(signal);
    /* Had the command been started in our place, it would lead this group, and making its own would change nothing. */
    bool left_our_group = getpgid(the_command) == the_command && getpgrp() == getppid();
    if (!sent_to_group && command_is_sandbox) signal_sandbox(the_command, signal);
    else if (!sent_to_group) kill(the_command, signal);
    else if (left_our_group) kill(-the_command, signal);
    errno = error;
}

void forward_signals(pid_t command, bool is_sandbox) {
    command_is_sandbox = is_sandbox;
    the_command = command;
    /* The command joined the group after us and may have missed these. It still blocks them, so none arrives twice. */
    sigset_t pending;
    sigpending(&pending);
    for (int signal = 1; signal < SIGRTMIN; signal++)
        if (sigismember(&pending, signal)) kill(command, signal);
    sigaction(RELAY_SIGNAL, &(struct sigaction){.sa_sigaction = forward, .sa_flags = SA_SIGINFO | SA_RESTART}, NULL);
    sigset_t set = only_signal(RELAY_SIGNAL);
    sigprocmask(SIG_UNBLOCK, &set, NULL);
}

static bool is_fault(int signal, const siginfo_t *info) {
    return info->si_code > 0 && info->si_code != SI_KERNEL &&
           (signal == SIGSEGV || signal == SIGBUS || signal == SIGILL || signal == SIGFPE || signal == SIGSYS);
}

static void relay(int signal, siginfo_t *info, void *context) {
    (void)context;
    if (is_fault(signal, info)) end_like_command(signal);
    /* Our own writes cause SIGPIPE and SIGXFSZ. */
    bool is_ours = info->si_code == SI_USER && (info->si_pid == getpid() || (the_waker && info->si_pid == the_waker));
    if (signal == SIGCHLD || is_ours) return;
    int error = errno;
    if (signal_interrupts(signal) && !sigismember(&ignored, signal)) interrupted = true;
    if (signal == RELAY_SIGNAL || sigqueue(the_supervisor, RELAY_SIGNAL, (union sigval){.sival_int = signal}))
        kill(the_command, signal);
    errno = error;
}

void relay_signals(pid_t supervisor, pid_t command, sigset_t *waiting_mask) {
    the_supervisor = supervisor;
    the_command = command;
    struct sigaction action = {.sa_sigaction = relay, .sa_flags = SA_SIGINFO | SA_RESTART}, old;
    sigfillset(&action.sa_mask); /* Or a SIGCONT could be passed on ahead of the stop that it ends. */
    for (int signal = 1; signal < NSIG; signal++)
        if (!sigaction(signal, &action, &old) && old.sa_handler == SIG_IGN) sigaddset(&ignored, signal);
    *waiting_mask = (sigset_t){0};
    /* With SIGTTOU blocked, passing on output cannot stop us behind the command's back. */
    sigset_t held = only_signal(SIGCHLD);
    sigaddset(&held, SIGWINCH);
    sigaddset(&held, SIGTTOU);
    sigprocmask(SIG_SETMASK, &held, NULL);
}

bool stop_relaying(const struct inherited_signals *saved) {
    for (int signal = 1; signal < NSIG; signal++)
        sigaction(signal, &(struct sigaction){.sa_handler = sigismember(&ignored, signal) ? SIG_IGN : SIG_DFL}, NULL);
    sigprocmask(SIG_SETMASK, &saved->mask, NULL);
    return interrupted;
}

static void take_default_action(int signal) {
    struct sigaction action;
    sigset_t set = only_signal(signal), mask;
    bool changed = !sigaction(signal, &(struct sigaction){.sa_handler = SIG_DFL}, &action);
    sigprocmask(SIG_UNBLOCK, &set, &mask);
    kill(getpid(), signal);
    sigprocmask(SIG_SETMASK, &mask, NULL);
    if (changed) sigaction(signal, &action, NULL);
}

/* Whether a process is stopped. The letter of its state is in lower case under a tracer. */
static bool is_stopped(pid_t pid) {
    size_t size;
    FREE_AT_END char *status = read_process_file(pid, "status", &size);
    return !status || strcasestr(status, "\nState:\tT");
}

/* Continues the launcher once the command is no longer stopped. One SIGCONT is not enough, since it may come before the
 * launcher has stopped. */
static __attribute__((noreturn)) void be_waker(pid_t launcher, pid_t command) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    close_from(0);
    for (useconds_t pause = FIRST_PAUSE_US; getppid() == launcher; pause += pause < LONGEST_PAUSE_US ? pause / 4 : 0) {
        usleep(pause);
        if (!is_stopped(command)) kill(launcher, SIGCONT);
    }
    _exit(0);
}

/* Stops us as the command has stopped. Whoever continues or kills the command may not know of us. So while we are
 * stopped, a child watches the command. */
void stop_like_command(int signal) {
    sigset_t all, mask;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, &mask);
    pid_t launcher = getpid();
    the_waker = fork();
    if (the_waker == 0) be_waker(launcher, the_command);
    sigprocmask(SIG_SETMASK, &mask, NULL);
    take_default_action(signal);
    if (the_waker > 0 && !kill(the_waker, SIGKILL)) waitpid(the_waker, NULL, 0);
}

void end_like_command(int status) {
    if (WIFSIGNALED(status)) log_decision("ending by signal %d", WTERMSIG(status));
    else log_decision("exiting with status %d", WEXITSTATUS(status));
    if (WIFSIGNALED(status)) {
        prctl(PR_SET_DUMPABLE, 0); /* Our core must not replace the command's. */
        take_default_action(WTERMSIG(status));
    }
    _exit(WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status));
}
