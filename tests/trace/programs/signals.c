/* Prints "ready", then the number of each signal that arrives, until SIGUSR2. Real-time signals queue, so one that is
 * delivered twice shows twice. */
#include <signal.h>
#include <stdio.h>

int main(void) {
    sigset_t set;
    sigfillset(&set);
    sigdelset(&set, SIGTSTP);
    sigdelset(&set, SIGCONT);
    sigprocmask(SIG_BLOCK, &set, NULL);
    setlinebuf(stdout);
    puts("ready");
    for (int signal; (signal = sigwaitinfo(&set, NULL)) != SIGUSR2;)
        if (signal > 0) printf("%d\n", signal);
    return 0;
}
