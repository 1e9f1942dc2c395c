/* Starting up in a new program, before the loader has opened anything. */
#include <elf.h>
#include <sys/mman.h>

#include "preload.h"
#include "shared/text.h"

static const char supervisor_slot[sizeof SUPERVISOR_MARKER + SUPERVISOR_PATH_SIZE] = SUPERVISOR_MARKER;

const char *supervisor_path(void) {
    const char *path = supervisor_slot + sizeof SUPERVISOR_MARKER - 1;
    __asm__("" : "+r"(path)); /* The compiler must not know that it is empty in the source. */
    return path;
}

static long open_supervisors(int fd, int flags) {
    char path[SUPERVISOR_PATH_SIZE + 8];
    put_number(put_text(path, supervisor_path()), (unsigned)fd);
    return sys(SYS_openat, AT_FDCWD, path, flags | O_CLOEXEC);
}

uint64_t auxiliary_value(char **environment, uint64_t type) {
    while (*environment++) {}
    for (const Elf64_auxv_t *entry = (const Elf64_auxv_t *)environment; entry->a_type != AT_NULL; entry++)
        if (entry->a_type == type) return entry->a_un.a_val;
    return 0;
}

static bool set_up(char **environment) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE | MAP_NORESERVE;
    if (sys(SYS_mmap, PRELOAD, sizeof *PRELOAD, PROT_READ | PROT_WRITE, flags, -1, 0) != (long)PRELOAD) return false;
    long fd = open_supervisors(SUPERVISOR_LOG_FD, O_RDWR);
    if (failed(fd)) return false;
    bool mapped = log_map(&PRELOAD->log, (int)fd);
    sys(SYS_close, fd);
    PRELOAD->page_size = auxiliary_value(environment, AT_PAGESZ);
    return mapped;
}

/* On the auto backend, the supervisor's bootstrap brings us here. */
void start_injected(uint64_t *stack, uint64_t program_entry) {
    char **environment = (char **)stack + stack[0] + 2;
    /* Dropping our private copy of the page that the bootstrap overwrote brings back the file's. */
    uint64_t page_size = auxiliary_value(environment, AT_PAGESZ);
    sys(SYS_madvise, program_entry & -page_size, page_size, MADV_DONTNEED);
    if (!set_up(environment)) return;
    PRELOAD->known_pid = (int)sys(SYS_getpid); /* The supervisor clears it for each child. */
    remember_variables(environment);
    redirect_loader((uint8_t *)auxiliary_value(environment, AT_BASE));
}

static bool is_our_variable(const char *variable) {
    return after_prefix(after_prefix(variable, AUDIT_VARIABLE) ?: "", supervisor_path());
}

/* Whether the kernel mapped the loader, as its copy of the auxiliary vector tells. A static program, such as Wine's
 * preloader, may have done so itself and prepared the memory for it. Starting over would undo that. */
static bool kernel_mapped(const uint8_t *loader) {
    Elf64_auxv_t entries[64] = {0};
    long fd = sys(SYS_openat, AT_FDCWD, "/proc/self/auxv", O_RDONLY | O_CLOEXEC);
    if (failed(fd)) return true;
    sys(SYS_read, fd, entries, sizeof entries - sizeof *entries);
    sys(SYS_close, fd);
    const Elf64_auxv_t *entry = entries;
    while (entry->a_type != AT_NULL && entry->a_type != AT_BASE) entry++;
    return entry->a_type == AT_NULL || entry->a_un.a_val == (uintptr_t)loader;
}

/* Restarts the program with the preload in place. Returns only if it fails. */
static void start_standalone(int count, char **arguments, char **environment) {
    /* It is 0 when the loader was run as the program. */
    uint8_t *loader = (uint8_t *)auxiliary_value(environment, AT_BASE);
    if (!loader || !environment[0] || !is_our_variable(environment[0]) || !kernel_mapped(loader)) return;
    if (!can_drop_pages() || !set_up(environment)) return;
    PRELOAD->standalone = true;
    PRELOAD->pid = (int)sys(SYS_getpid);

    struct tracee tracee = {0};
    char *scratch = begin_logging(&tracee);
    struct piece all = {arguments[0],
                        count ? (size_t)(arguments[count - 1] - arguments[0]) + strlen(arguments[count - 1]) + 1 : 0};
    log_text(tracee.log, OP_ARRIVAL, tracee.pid, (const char *)auxiliary_value(environment, AT_EXECFN));
    capture_start(&tracee, (struct event){.op = OP_START, .mode = (uint32_t)sys(SYS_getppid)}, all);
    end_logging(scratch);
    expect_libc((const char *)auxiliary_value(environment, AT_EXECFN));
    remember_variables(environment + 1);
    redirect_loader(loader);
    restart_loader(arguments, environment);
}

extern const char __ehdr_start[];

/* On the preload backend, the loader brings us here, in a copy of its own. */
void start_as_auditor(int count, char **arguments, char **environment) {
    long fd = open_supervisors(SUPERVISOR_PRELOAD_FD, O_RDONLY);
    long base =
        sys(SYS_mmap, PRELOAD_BASE, PRELOAD_SIZE, PROT_READ | PROT_EXEC, MAP_PRIVATE | MAP_FIXED_NOREPLACE, fd, 0);
    sys(SYS_close, fd);
    if (base == PRELOAD_BASE) {
        uintptr_t moved = (uintptr_t)start_standalone - (uintptr_t)__ehdr_start + PRELOAD_BASE;
        ((void (*)(int, char **, char **))moved)(count, arguments, environment);
    }

    char **kept = environment;
    for (char **variable = environment; *variable; variable++)
        if (!is_our_variable(*variable)) *kept++ = *variable;
    *kept = NULL;
}

/* Version 0 asks the loader to drop an auditor in silence. */
unsigned la_version(unsigned offered) {
    (void)offered;
    return 0;
}
