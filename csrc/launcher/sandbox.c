#include "sandbox.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "shared/cleanup.h"
#include "support/files.h"
#include "tracer/supervisor.h"

#define START_POLL_US 1000
#define START_POLLS 1000

void block_sandbox_signals(void) {
    sigset_t set;
    sigfillset(&set);
    /* We learn that the job has stopped by bubblewrap's stopping with it. */
    sigdelset(&set, SIGTSTP);
    sigdelset(&set, SIGTTIN);
    sigdelset(&set, SIGTTOU);
    sigprocmask(SIG_SETMASK, &set, NULL);
}

/* A process's child: 0 while there is none, and -1 if the kernel does not tell. */
static pid_t child_of(pid_t parent) {
    char name[32];
    size_t size;
    snprintf(name, sizeof name, "task/%d/children", parent);
    FREE_AT_END char *children = read_process_file(parent, name, &size);
    return children ? atoi(children) : -1;
}

void signal_sandbox(pid_t bubblewrap, int signal) {
    pid_t child;
    for (int polls = 0; !(child = child_of(bubblewrap)) && polls < START_POLLS; polls++) usleep(START_POLL_US);
    if (child > 0) kill(child, signal);
    if (child <= 0 && signal_interrupts(signal)) kill(bubblewrap, SIGKILL);
    else kill(bubblewrap, signal);
}
