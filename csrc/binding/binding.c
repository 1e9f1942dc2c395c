#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "exported.h"
#include "shared/sys.h"
#include "shared/syscall_numbers.h"

#define CLOSED_WITHOUT_CLOSE_RANGE 65536

/* Resets a child's signals. We share the caller's memory, so none of its handlers may run. Python itself ignores
 * SIGPIPE and SIGXFSZ. */
static void reset_signals(void) {
    struct sigaction action;
    for (int signal = 1; signal < NSIG; signal++)
        if (!sigaction(signal, NULL, &action) &&
            (action.sa_handler != SIG_IGN || signal == SIGPIPE || signal == SIGXFSZ))
            sigaction(signal, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    sigprocmask(SIG_SETMASK, &(sigset_t){0}, NULL);
}

__attribute__((noinline)) static bool arrange_descriptors(const int *descriptors, int count) {
    int moved[count];
    for (int i = 0; i < count; i++) moved[i] = fcntl(descriptors[i], F_DUPFD, count);
    for (int i = 0; i < count; i++)
        if (dup2(moved[i], i) < 0) return false;
    if (sys(__NR_close_range, count, ~0U, 0))
        for (int fd = count; fd < CLOSED_WITHOUT_CLOSE_RANGE; fd++) sys(SYS_close, fd);
    return true;
}

int xt_spawn(char **argv, char **environment, const char *cwd, int mask, const int *descriptors, int count) {
    sigset_t all, old;
    sigfillset(&all);
    /* On Linux this acts on one thread, as pthread_sigmask does, which would tie the wheel to glibc 2.32. */
    sigprocmask(SIG_SETMASK, &all, &old);
    volatile int error = 0;
    pid_t pid = vfork();
    if (pid == 0) {
        if (mask >= 0) umask((mode_t)mask);
        reset_signals();
        if (!chdir(cwd) && arrange_descriptors(descriptors, count)) execve(argv[0], argv, environment);
        error = errno;
        _exit(1);
    }
    if (pid < 0) error = errno;
    else if (error) waitpid(pid, NULL, 0);
    sigprocmask(SIG_SETMASK, &old, NULL);
    return error ? -error : pid;
}
