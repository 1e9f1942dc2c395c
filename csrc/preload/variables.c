/* Which variables a process asks for by name, and whether it could also walk them all. No value is looked at. */
#include <sys/mman.h>

#include "preload.h"
#include "shared/text.h"

#define ANSWER_COUNT ((LOG_PLANS_OFFSET - LOG_IMPORTS_OFFSET) / sizeof(uint64_t))
#define ANSWER_BITS 3UL

/* The loader walks the environment for these before there is any getenv. */
static const char loader_variables[] =
    "GLIBC_TUNABLES\0LD_ASSUME_KERNEL\0LD_AUDIT\0LD_BIND_NOT\0LD_BIND_NOW\0LD_DEBUG\0LD_DEBUG_OUTPUT\0"
    "LD_DYNAMIC_WEAK\0LD_HWCAP_MASK\0LD_LIBRARY_PATH\0LD_ORIGIN_PATH\0LD_PRELOAD\0LD_PROFILE\0LD_PROFILE_OUTPUT\0"
    "LD_SHOW_AUXV\0LD_TRACE_LOADED_OBJECTS\0MALLOC_ARENA_MAX\0MALLOC_ARENA_TEST\0MALLOC_CHECK_\0MALLOC_MMAP_MAX_\0"
    "MALLOC_MMAP_THRESHOLD_\0MALLOC_PERTURB_\0MALLOC_TOP_PAD_\0MALLOC_TRIM_THRESHOLD_\0";

static size_t name_length(const char *name) {
    size_t length = 0;
    while (name[length] && name[length] != '=') length++;
    return length;
}

static uint64_t hash_name(const char *name) { return hash_bytes(OP_GETENV, name, name_length(name)); }

/* Keeps a hash of each variable's name, since the program may later change or free its environment. */
void remember_variables(char **environment) {
    for (; *environment && PRELOAD->variable_count < VARIABLE_LIMIT; environment++)
        PRELOAD->variables[PRELOAD->variable_count++] = hash_name(*environment);
    PRELOAD->hides_variables = *environment;
}

static void log_variable(struct tracee *tracee, const char *name) {
    uint64_t hash = hash_name(name);
    if (tracee_repeats(tracee, hash)) return;
    struct event event = {.op = OP_GETENV, .pid = tracee->pid};
    for (size_t i = 0; i < PRELOAD->variable_count; i++) event.mode |= PRELOAD->variables[i] == hash;
    log_append(tracee->log, event, (struct piece[]){SEPARATOR, {name, name_length(name)}}, 2);
}

void notice_getenv(const char *name) {
    struct tracee tracee = {0};
    char *scratch = name ? begin_logging(&tracee) : NULL;
    if (!scratch) return;
    log_variable(&tracee, name);
    end_logging(scratch);
}

static enum environ_use read_file(int fd, size_t size) {
    long file = sys(SYS_mmap, 0, size, PROT_READ, MAP_PRIVATE, fd, 0);
    if (failed(file)) return ENVIRON_UNKNOWN;
    enum environ_use use = find_environ_use((struct piece){(const void *)file, size});
    sys(SYS_munmap, file, size);
    return use;
}

/* Whether a file refers to `environ`. Answers are shared through the log, each as a hash of the file's identity with
 * the answer in its low bits. */
static enum environ_use examine_file(int fd) {
    struct stat status;
    if (sys(SYS_fstat, fd, &status)) return ENVIRON_UNKNOWN;
    if (!status.st_size) return ENVIRON_UNUSED;
    uint64_t version = hash_word((uint64_t)status.st_size, (uint64_t)nanoseconds(status.st_ctim));
    uint64_t file = hash_word(hash_word(status.st_dev, status.st_ino), version) & ~ANSWER_BITS;
    uint64_t *slot = (uint64_t *)((char *)PRELOAD->log.header + LOG_IMPORTS_OFFSET) + (file >> 32) % ANSWER_COUNT;
    uint64_t known = __atomic_load_n(slot, __ATOMIC_RELAXED);
    if ((known & ~ANSWER_BITS) == file) return known & ANSWER_BITS;
    enum environ_use use = read_file(fd, (size_t)status.st_size);
    if (use != ENVIRON_UNKNOWN) __atomic_store_n(slot, file | use, __ATOMIC_RELAXED);
    return use;
}

void notice_code_file(int fd) {
    struct tracee tracee = {0};
    char *scratch = PRELOAD->hides_variables ? NULL : begin_logging(&tracee);
    if (!scratch) return;
    enum environ_use use = examine_file(fd);
    const char *path = use == ENVIRON_IMPORTED ? own_descriptor_path(&tracee, fd) : NULL;
    if (path) {
        log_text(tracee.log, OP_IMPORTS_ENVIRON, tracee.pid, path);
    } else if (use != ENVIRON_UNUSED) {
        PRELOAD->hides_variables = true;
        log_text(tracee.log, OP_GETENV_UNWATCHED, tracee.pid, "");
    }
    end_logging(scratch);
}

void begin_watching_variables(void) {
    /* The kernel has mapped the program itself. */
    long program = sys(SYS_openat, AT_FDCWD, "/proc/self/exe", O_RDONLY | O_CLOEXEC);
    notice_code_file((int)program);
    if (!failed(program)) sys(SYS_close, program);

    struct tracee tracee = {0};
    char *scratch = PRELOAD->hides_variables ? NULL : begin_logging(&tracee);
    if (!scratch) return;
    log_text(tracee.log, OP_GETENV_WATCHED, tracee.pid, "");
    for (const char *name = loader_variables; *name; name += strlen(name) + 1) log_variable(&tracee, name);
    end_logging(scratch);
}
