/* Prints a file through the heap. With a second argument it leaks, and keeps a thread running while it exits. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static void *idle(void *unused) { return (void *)(long)pause(); }

int main(int count, char **argv) {
    pthread_t thread;
    char *line = NULL;
    size_t size = 0;
    FILE *file = fopen(argv[1], "r");
    while (getline(&line, &size, file) > 0) fputs(line, stdout);
    fflush(stdout);
    free(line);
    for (int i = 0; count > 2 && i < 100; i++) line = malloc(40);
    if (count > 2) pthread_create(&thread, NULL, idle, NULL);
    return fclose(file);
}
