/* The fast path: code that lives in each traced process and logs its calls without a stop.
 *
 * It is mapped before the dynamic loader runs, and points the system call instructions of the loader and of the C
 * library at itself. So it sees the library's inner calls too (realpath, fopen, locales), exports no symbol, and cannot
 * clash with a sanitizer, an allocator or another preload. It uses no C library, malloc, lock or vector register. */
#pragma once

#include <sys/mman.h>

#include "shared/capture.h"
#include "shared/fast_path.h"
#include "shared/folder_names.h"

#define SCRATCH_COUNT 8
#define VARIABLE_LIMIT 4096

/* Addresses from `start` up to `end`. */
struct range {
    uintptr_t start, end;
};

static inline bool in_range(struct range range, uintptr_t address) {
    return address >= range.start && address < range.end;
}

/* The preload's state in one process. */
struct preload {
    struct log log;
    size_t page_size;
    bool standalone; /* This is the preload backend: no supervisor sees what we leave out. */
    bool confined;   /* The program's own seccomp filter may forbid our calls. */
    int pid;         /* When standalone: the last process here that the log knows of. */
    int known_pid;   /* 0 if it must be asked for each time: a child of fork has a copy of this, and one of vfork shares
                        it. */
    struct {
        bool opened, lacks_threads, has_libpthread;
        int fd;
        uint8_t *base;
    } libc;
    struct event
        *uncovered; /* When standalone: says that the trace is incomplete, until the C library is redirected. */
    struct range loader_stubs, libc_data;
    const char *single_threaded; /* the C library's flag, or NULL */
    struct {
        uintptr_t frame; /* 0 if there is none */
        long number;
    } entered;            /* the function of the C library whose own call is to come next */
    bool hides_variables; /* Some loaded object may reach them in a way that no import shows. */
    size_t variable_count;
    bool scratch_taken[SCRATCH_COUNT];
    char scratch[SCRATCH_COUNT][SCRATCH_SIZE]; /* The first one's start shares a page with the fields above. */
    _Alignas(4096) uint64_t recent[RECENT_COUNT];
    struct folder_name folder_names[SCRATCH_COUNT][FOLDER_NAME_COUNT];
    uint64_t variables[VARIABLE_LIMIT]; /* hashes of the names that the program started with */
};

/* The image is mapped as it lies in its file and can hold no variable, so its state follows it. */
#define PRELOAD ((struct preload *)(PRELOAD_BASE + PRELOAD_SIZE))

/* The registers of a call, as hook.S saves them. */
struct frame {
    uint64_t arguments[6];
    long number, result;
    uintptr_t caller; /* an address in the stub */
};

static inline bool is_from_loader(const struct frame *frame) { return in_range(PRELOAD->loader_stubs, frame->caller); }

/* Handles one redirected call. True if the call was made. Otherwise the program goes on to make it, and the supervisor
 * sees it unless it is marked. */
bool hook(struct frame *frame);

/* Whether pages can be dropped, which is how the preload undoes its changes to a program. */
static inline bool can_drop_pages(void) { return !sys(SYS_madvise, 0, 0, MADV_DONTNEED); }

/* scratch.c. Makes a tracee of this process. Returns its scratch space, for end_logging, or NULL. */
char *begin_logging(struct tracee *tracee);
void end_logging(char *scratch);

/* start.c */
void start_injected(uint64_t *stack, uint64_t program_entry);
void start_as_auditor(int count, char **arguments, char **environment);
__attribute__((visibility("default"))) unsigned la_version(unsigned offered);
const char *supervisor_path(void);
uint64_t auxiliary_value(char **environment, uint64_t type);

/* restart.c. Starts the loader over without our variable, which must be the first. */
__attribute__((noreturn)) void restart_loader(char **arguments, char **environment);

/* hook.S. Jumps there as the kernel does after an exec. */
__attribute__((noreturn)) void enter_program(void *stack, uintptr_t entry);

/* loader.c */
void expect_libc(const char *program);
void redirect_loader(uint8_t *base);
void notice_open(const struct frame *frame, const char *path);
bool is_mapping_libc(const struct frame *frame);
void notice_libc_mapping(const struct frame *frame);

/* cancellation.c */
bool may_be_cancelled(const struct frame *frame);
bool waits_for_fifo(const struct call *call);
/* Whether a call may block until someone reads. It is only for calls whose result capture_enter wants. */
bool may_wait_for_reader(const struct call *call);

/* standalone.c */
void announce_fork(int pid);
void log_exit(int code);
long exec_with_preload(const struct call *call);

/* variables.c */
void remember_variables(char **environment);
void begin_watching_variables(void);
void notice_getenv(const char *name);
void notice_code_file(int fd);

/* imports.c. `file` is the whole content of a program or library. */
enum environ_use { ENVIRON_UNUSED, ENVIRON_IMPORTED, ENVIRON_UNKNOWN };
enum environ_use find_environ_use(struct piece file);

/* purpose.c */
void note_function_entry(const struct frame *frame);
void find_purpose(const struct frame *frame, struct call *call);

/* clock.c */
void notice_formatting(const time_t *time);
