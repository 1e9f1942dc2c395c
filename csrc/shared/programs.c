/* Starting programs. The kernel opens interpreters without any call of the process, so we find them as it does. */
#include <elf.h>
#include <unistd.h>

#include "decoders.h"
#include "text.h"

#define HEADER_SIZE 256 /* what the kernel reads to tell a file's format */
#define INTERPRETER_LIMIT 6
#define PROGRAM_HEADER_LIMIT 64

static const char *script_interpreter(struct tracee *tracee, const char *header, size_t size) {
    size_t start = 2, end;
    while (start < size && (header[start] == ' ' || header[start] == '\t')) start++;
    for (end = start; end < size; end++)
        if (header[end] == ' ' || header[end] == '\t' || header[end] == '\n' || !header[end]) break;
    memcpy(tracee->scratch, header + start, end - start);
    return tracee_keep(tracee, end - start);
}

static const char *elf_interpreter(struct tracee *tracee, long fd, const Elf64_Ehdr *header) {
    if (header->e_ident[EI_CLASS] != ELFCLASS64) return "";
    for (unsigned i = 0; i < header->e_phnum && i < PROGRAM_HEADER_LIMIT; i++) {
        Elf64_Phdr segment = {0};
        sys(SYS_pread64, fd, &segment, sizeof segment, header->e_phoff + i * sizeof segment);
        if (segment.p_type != PT_INTERP || segment.p_filesz > PATH_MAX) continue;
        long size = sys(SYS_pread64, fd, tracee->scratch, segment.p_filesz, segment.p_offset);
        return failed(size) ? "" : tracee_keep(tracee, (size_t)size);
    }
    return "";
}

static long open_program(struct tracee *tracee, struct name name) {
    char own[40];
    if (!tracee->tid && !*name.path) {
        put_number(put_text(own, "/proc/thread-self/fd/"), (unsigned)name.fd);
        name.path = own;
    }
    return sys(SYS_openat, name.fd, name.path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
}

/* The interpreter that a program or script names, or "" if it has none. */
static const char *interpreter_of(struct tracee *tracee, struct name located, bool *is_elf) {
    union {
        char text[HEADER_SIZE];
        Elf64_Ehdr elf;
    } header = {0};
    long fd = open_program(tracee, located);
    if (failed(fd)) {
        tracee_incomplete(tracee, "cannot read the program ", located.path);
        return "";
    }
    long size = sys(SYS_pread64, fd, &header, sizeof header, 0);
    *is_elf = after_prefix(header.text, ELFMAG);
    const char *interpreter = *is_elf                           ? elf_interpreter(tracee, fd, &header.elf)
                              : after_prefix(header.text, "#!") ? script_interpreter(tracee, header.text, (size_t)size)
                                                                : "";
    sys(SYS_close, fd);
    return interpreter;
}

static bool log_attempt(struct tracee *tracee, struct name name, uint16_t flags) {
    char *scratch = tracee->scratch;
    struct stat status;
    struct event event = {.op = OP_EXEC, .flags = flags};
    event.error = error_of(tracee_stat(tracee, name, flags & EVENT_NOFOLLOW, &status));
    if (!event.error) {
        identify(&event, &status);
        struct name located = tracee_locate(tracee, name);
        if (!S_ISREG(status.st_mode) || sys(SYS_faccessat, located.fd, located.path, X_OK) == -EACCES)
            event.error = S_ISLNK(status.st_mode) ? ELOOP : EACCES;
    }
    log_lookup(tracee, event, name, "");
    tracee->scratch = scratch;
    return !event.error;
}

bool capture_exec(struct tracee *tracee, struct name name, bool nofollow) {
    uint16_t flags = nofollow ? EVENT_NOFOLLOW : 0;
    bool is_elf = false;
    for (int depth = 0; depth < INTERPRETER_LIMIT; depth++) {
        if (!log_attempt(tracee, name, flags)) return false;
        if (is_elf) return true; /* That was its loader, which has no interpreter of its own. */
        name = (struct name){AT_FDCWD, interpreter_of(tracee, tracee_locate(tracee, name), &is_elf)};
        if (!*name.path) return true;
        flags = EVENT_INTERPRETER;
    }
    return false;
}

bool enter_exec(struct tracee *tracee, struct call *call) {
    struct name name = {descriptor_argument(call, call->row->fd),
                        tracee_string(tracee, argument(call, call->row->path))};
    if (!name.path || (!*name.path && !(argument(call, call->row->flags) & AT_EMPTY_PATH))) return false;
    call->is_runnable = capture_exec(tracee, name, call_is_nofollow(call));
    if (tracee->log->header->backend != BACKEND_PRELOAD) return false;
    /* Even a program whose loader is missing may start, if binfmt_misc hands it to an emulator. */
    struct event launch = {.op = OP_LAUNCH, .state = EVENT_PENDING, .pid = tracee->pid};
    call->pending = log_append(tracee->log, launch, &TEXT(name.path), 1);
    return true;
}

void capture_start(struct tracee *tracee, struct event event, struct piece arguments) {
    const char *cwd = tracee_descriptor_path(tracee, AT_FDCWD) ?: "";
    char link[32];
    put_text(tracee->tid ? put_number(put_text(link, "/proc/"), (unsigned)tracee->tid) : put_text(link, "/proc/self"),
             "/exe");
    long length = event.op == OP_START ? sys(SYS_readlinkat, AT_FDCWD, link, tracee->scratch, PATH_MAX) : 0;
    const char *executable = tracee_keep(tracee, failed(length) ? 0 : (size_t)length);

    event.pid = tracee->pid;
    event.device = (uint64_t)clock_ns(CLOCK_REALTIME);
    struct piece pieces[] = {TEXT(cwd), SEPARATOR, TEXT(executable), SEPARATOR, arguments};
    log_append(tracee->log, event, pieces, COUNT(pieces));
}
