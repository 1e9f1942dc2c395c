/* Prints how often 1,000 reads of the kind that the loader and locales make put this process to sleep, and their sum. */
#include <stdio.h>
#include <sys/resource.h>

int main(int count, char **arguments) {
    struct rusage usage;
    long sum = 0;
    for (int i = 0; i < 1000; i++) {
        FILE *file = fopen(arguments[1], "rc");
        sum += fgetc(file);
        fclose(file);
    }
    getrusage(RUSAGE_SELF, &usage);
    printf("%ld %ld\n", usage.ru_nvcsw, sum);
}
