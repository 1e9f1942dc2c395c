/* Following processes without a supervisor. */
#include <sys/mman.h>

#include "preload.h"
#include "shared/decoders.h"
#include "shared/text.h"

#define VARIABLES_ON_STACK 1024

/* Announces a forked child when it first has something to log, since a fork is not hooked. */
void announce_fork(int pid) {
    struct event event = {
        .op = OP_FORK,
        .pid = pid,
        .mode = (uint32_t)sys(SYS_getppid),
        .device = (uint64_t)clock_ns(CLOCK_REALTIME),
        .inode = (uint64_t)PRELOAD->pid,
    };
    log_append(&PRELOAD->log, event, NULL, 0);
    PRELOAD->pid = pid;
}

void log_exit(int code) {
    struct event event = {
        .op = OP_EXIT,
        .pid = (int)sys(SYS_getpid),
        .mode = (uint32_t)(code & 0xff) << 8,
        .device = (uint64_t)clock_ns(CLOCK_REALTIME),
    };
    if (event.pid != PRELOAD->pid) announce_fork(event.pid);
    log_append(&PRELOAD->log, event, NULL, 0);
}

static long exec_with(const struct call *call, const char *const *environment) {
    uint64_t a[6];
    memcpy(a, call->arguments, sizeof a);
    a[call->row->data - 1] = (uint64_t)environment;
    return sys(call->row->number, a[0], a[1], a[2], a[3], a[4], a[5]);
}

/* Puts our variable first in the new program's environment. Its copy of us takes it out again. */
long exec_with_preload(const struct call *call) {
    const char *const *given = (const char *const *)argument(call, call->row->data);
    char variable[sizeof AUDIT_VARIABLE + SUPERVISOR_PATH_SIZE + 8];
    char *path = put_text(variable, AUDIT_VARIABLE);
    put_number(put_text(path, supervisor_path()), SUPERVISOR_PRELOAD_FD);
    /* The loader would print a complaint about a file that it cannot open. */
    if (log_has(&PRELOAD->log, LOG_VIEW_CHANGED) || sys(SYS_geteuid) != sys(SYS_getuid) ||
        failed(sys(SYS_faccessat, AT_FDCWD, path, 0)))
        return exec_with(call, given);

    size_t count = 0;
    while (given && given[count]) count++;
    size_t size = (count + 2) * sizeof *given;
    /* After a vfork, a mapping would stay behind in the parent. */
    const char *on_stack[count < VARIABLES_ON_STACK ? count + 2 : 1], **extended = on_stack;
    if (count >= VARIABLES_ON_STACK)
        extended = (const char **)sys(SYS_mmap, 0, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (failed((long)extended)) return exec_with(call, given);

    extended[0] = variable;
    memcpy(extended + 1, given, count * sizeof *given);
    extended[count + 1] = NULL;
    long result = exec_with(call, extended);
    if (extended != on_stack) sys(SYS_munmap, extended, size);
    return result;
}
