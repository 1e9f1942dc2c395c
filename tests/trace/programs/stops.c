/* Prints how often 2,000 inner calls of the C library put this process to sleep. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>

int main(void) {
    char name[32], real[4096];
    struct rusage usage;
    for (int i = 0; i < 1000; i++) {
        sprintf(name, "absent-%d", i);
        fopen(name, "r");
        realpath(name, real);
    }
    getrusage(RUSAGE_SELF, &usage);
    printf("%ld\n", usage.ru_nvcsw);
}
