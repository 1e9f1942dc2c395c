/* Loads a library as often as it is told, and prints how often this process has been put to sleep. */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>

int main(int count, char **arguments) {
    struct rusage usage;
    for (int left = atoi(arguments[1]); left; left--) dlclose(dlopen("libm.so.6", RTLD_LAZY));
    getrusage(RUSAGE_SELF, &usage);
    printf("%ld\n", usage.ru_nvcsw);
}
