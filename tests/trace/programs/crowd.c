/* Threads, and a signal handler on a small stack, look for distinct paths all at once. Prints how many. */
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>
#include <unistd.h>

enum { THREADS = 24 };
static int each, next;

static void look(int unused) {
    char name[] = "crowd-0000000";
    for (int number = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED), i = 12; number; number /= 10) name[i--] += number % 10;
    access(name, F_OK);
}

static void *work(void *unused) {
    sigaltstack(&(stack_t){.ss_sp = malloc(SIGSTKSZ), .ss_size = SIGSTKSZ}, NULL);
    for (int i = 0; i < each; i++) look(0);
    return NULL;
}

int main(int count, char **argv) {
    pthread_t threads[THREADS];
    sigset_t alarm;
    each = atoi(argv[1]) / THREADS;
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = look, .sa_flags = SA_ONSTACK | SA_RESTART}, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 2000}, {0, 2000}}, NULL);
    for (int i = 0; i < THREADS; i++) pthread_create(&threads[i], NULL, work, NULL);
    sigemptyset(&alarm);
    sigaddset(&alarm, SIGALRM);
    pthread_sigmask(SIG_BLOCK, &alarm, NULL);
    for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
    printf("%d\n", next);
}
