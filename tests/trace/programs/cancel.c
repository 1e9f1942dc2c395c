/* Cancels a thread that is blocked reading a watched descriptor. Built with -fexceptions, its cleanup needs unwinding. */
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

static void cleaned(void *unused) { puts("cleaned"); }

static void *block(void *unused) {
    char byte;
    pthread_cleanup_push(cleaned, NULL);
    read(0, &byte, 1);
    pthread_cleanup_pop(0);
    return NULL;
}

int main(void) {
    int ends[2];
    pthread_t thread;
    pipe(ends);
    dup2(ends[0], 0);
    pthread_create(&thread, NULL, block, NULL);
    usleep(50000);
    pthread_cancel(thread);
    return pthread_join(thread, NULL);
}
