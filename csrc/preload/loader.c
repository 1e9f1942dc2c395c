/* Watching the dynamic loader, to redirect the C library before any of its code has run. */
#include <sys/mman.h>

#include "library.h"
#include "preload.h"
#include "shared/text.h"

/* Marks the trace incomplete until the C library is found. It may have another name, or be mapped by an unseen call. */
void expect_libc(const char *program) {
    struct piece pieces[] = {TEXT("the preload backend did not find the C library of "), TEXT(program)};
    struct event event = {.op = OP_INCOMPLETE, .pid = PRELOAD->pid};
    PRELOAD->uncovered = log_append(&PRELOAD->log, event, pieces, COUNT(pieces));
}

static void report_other_library(const char *name) {
    if (PRELOAD->standalone)
        log_incomplete(&PRELOAD->log, (int)sys(SYS_getpid), "the preload backend cannot redirect the calls of ", name);
}

static void redirect_or_report(uint8_t *base, enum role role) {
    int pid = (int)sys(SYS_getpid);
    unsigned coverage = redirect_library(base, role);
    if (coverage & COVERS_CLOCK) log_text(&PRELOAD->log, OP_CLOCK_WATCHED, pid, "");
    if (coverage & COVERS_GETENV) begin_watching_variables();
    if (PRELOAD->standalone && !(coverage & COVERS_FILES))
        log_incomplete(&PRELOAD->log, pid, "the preload backend cannot redirect this C library's calls", "");
    if (role != ROLE_LIBC) return;
    PRELOAD->libc.lacks_threads = !(coverage & COVERS_THREADS);
    if (PRELOAD->libc.has_libpthread && PRELOAD->libc.lacks_threads) report_other_library("libpthread.so.0");
    if (PRELOAD->uncovered) __atomic_store_n(&PRELOAD->uncovered->state, EVENT_RETIRED, __ATOMIC_RELEASE);
}

void redirect_loader(uint8_t *base) { redirect_or_report(base, ROLE_LOADER); }

void notice_open(const struct frame *frame, const char *path) {
    if (!is_from_loader(frame)) return;
    PRELOAD->libc.opened = ends_with(path, "/libc.so.6");
    PRELOAD->libc.fd = (int)frame->result;
    /* Before glibc 2.34, this library has its own open, read and write. */
    if (ends_with(path, "/libpthread.so.0")) PRELOAD->libc.has_libpthread = true;
    if (PRELOAD->libc.has_libpthread && PRELOAD->libc.lacks_threads) report_other_library("libpthread.so.0");
}

bool is_mapping_libc(const struct frame *frame) {
    return frame->number == SYS_mmap && PRELOAD->libc.opened && is_from_loader(frame) &&
           (int)frame->arguments[4] == PRELOAD->libc.fd;
}

/* Checks whether a mapping completes the C library. The loader maps a library's start first and its writable data
 * last. */
void notice_libc_mapping(const struct frame *frame) {
    if (failed(frame->result)) return;
    if (frame->arguments[5] == 0 && PRELOAD->libc.base) {
        PRELOAD->libc.opened = false;
        PRELOAD->hides_variables = true;
        log_text(&PRELOAD->log, OP_GETENV_UNWATCHED, (int)sys(SYS_getpid), "");
        return report_other_library("a second C library");
    }
    if (frame->arguments[5] == 0) PRELOAD->libc.base = (uint8_t *)frame->result;
    if (PRELOAD->libc.base && frame->arguments[2] & PROT_WRITE) {
        PRELOAD->libc.opened = false;
        redirect_or_report(PRELOAD->libc.base, ROLE_LIBC);
    }
}
