/* Scratch space for hooks, which threads and signal handlers enter at any time. */
#include <sys/mman.h>

#include "preload.h"

static char *take_scratch(void) {
    for (size_t i = 0; i < SCRATCH_COUNT; i++)
        if (!__atomic_exchange_n(&PRELOAD->scratch_taken[i], true, __ATOMIC_ACQUIRE)) return PRELOAD->scratch[i];
    long spare = sys(SYS_mmap, 0, SCRATCH_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return failed(spare) ? NULL : (char *)spare;
}

/* The number of a scratch space. It is SCRATCH_COUNT or more for a spare one. */
static size_t index_of(const char *scratch) {
    return ((uintptr_t)scratch - (uintptr_t)PRELOAD->scratch) / SCRATCH_SIZE;
}

char *begin_logging(struct tracee *tracee) {
    *tracee = (struct tracee){
        .log = &PRELOAD->log,
        .pid = tracee->pid ?: PRELOAD->known_pid ?: (int)sys(SYS_getpid),
        .recent = PRELOAD->recent,
        .scratch = take_scratch(),
    };
    if (index_of(tracee->scratch) < SCRATCH_COUNT)
        tracee->folder_names = PRELOAD->folder_names[index_of(tracee->scratch)];
    if (PRELOAD->standalone && tracee->pid != PRELOAD->pid) announce_fork(tracee->pid);
    if (!tracee->scratch) log_set(&PRELOAD->log, LOG_LOST);
    return tracee->scratch;
}

void end_logging(char *scratch) {
    size_t index = index_of(scratch);
    if (index < SCRATCH_COUNT) __atomic_store_n(&PRELOAD->scratch_taken[index], false, __ATOMIC_RELEASE);
    else sys(SYS_munmap, scratch, SCRATCH_SIZE);
}
