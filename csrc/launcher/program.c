#include "program.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "shared/capture.h"
#include "shared/fast_path.h"
#include "shared/text.h"
#include "support/fail.h"

struct path_search {
    const char *name, *rest;
    char candidate[PATH_MAX];
};

static struct path_search begin_search(const char *name) {
    return (struct path_search){.name = name, .rest = strchr(name, '/') || !*name ? "" : getenv("PATH") ?: "/bin:/usr/bin"};
}

static const char *next_candidate(struct path_search *search) {
    while (search->rest) {
        const char *folder = search->rest, *end = strchrnul(folder, ':');
        search->rest = *end ? end + 1 : NULL;
        int size = snprintf(search->candidate, PATH_MAX, "%.*s%s%s", (int)(end - folder), folder,
                            end > folder ? "/" : "", search->name);
        if (size < PATH_MAX) return search->candidate;
    }
    return NULL;
}

static const char *file_name(const char *path) {
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

static size_t count_of(char **strings) {
    size_t count = 0;
    while (strings[count]) count++;
    return count;
}

static char **environment_with_preload(const struct session *session) {
    static char variable[sizeof AUDIT_VARIABLE + SUPERVISOR_PATH_SIZE + 8];
    snprintf(variable, sizeof variable, AUDIT_VARIABLE "/proc/%d/fd/%d", session->supervisor, SUPERVISOR_PRELOAD_FD);
    if (access(variable + strlen(AUDIT_VARIABLE), R_OK)) return environ;
    size_t size = (count_of(environ) + 1) * sizeof *environ;
    char **extended = allocate(NULL, sizeof *environ + size);
    extended[0] = variable;
    memcpy(extended + 1, environ, size);
    return extended;
}

/* Executes one path, and returns the error if that fails. On the preload backend, nobody else logs this exec. */
static int try_exec(struct session *session, const char *path, char **argv, char **environment) {
    if (environment == environ && !(session && session->log.header->backend == BACKEND_PRELOAD))
        return (int)-sys(SYS_execve, path, argv, environment);
    struct tracee tracee = own_tracee(session);
    struct call call = {.row = syscall_row(SYS_execve), .arguments = {(uint64_t)path}};
    capture_enter(&tracee, &call);
    long result = sys(SYS_execve, path, argv, environment);
    capture_exit(&tracee, &call, result);
    return (int)-result;
}

/* Whether a file with no `#!` is a shell script, and not a binary for another machine. */
static bool looks_like_text(const char *path) {
    char start[128];
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t size = read(fd, start, sizeof start);
    close(fd);
    const char *line_end = size > 0 ? memchr(start, '\n', (size_t)size) ?: start + size : start;
    return !memchr(start, 0, (size_t)(line_end - start));
}

static int try_as_script(struct session *session, const char *path, char **argv, char **environment) {
    size_t count = count_of(argv);
    char **shell = allocate(NULL, (count + 2) * sizeof *argv);
    shell[0] = "/bin/sh";
    shell[1] = (char *)path;
    memcpy(shell + 2, argv + 1, count * sizeof *argv);
    return try_exec(session, shell[0], shell, environment);
}

static const char *hint_for_shell_syntax(char **argv) {
    if (argv[0][strcspn(argv[0], "=/ ")] == '=') return "; to set a variable, use `-- env NAME=VALUE CMD...`";
    return !argv[1] && strpbrk(argv[0], " |&;<>") ? "; to run a line of shell, use `-- sh -c 'LINE'`" : "";
}

void exec_command(struct session *session, char **argv) {
    bool standalone = session && session->log.header->backend == BACKEND_PRELOAD;
    char **environment = standalone ? environment_with_preload(session) : environ;
    struct path_search search = begin_search(argv[0]);
    int reported = ENOENT;
    for (const char *path; (path = next_candidate(&search));) {
        int error = try_exec(session, path, argv, environment);
        if (error == ENOEXEC && looks_like_text(path)) error = try_as_script(session, path, argv, environment);
        if (error != ENOENT && (error != ENOTDIR || strchr(argv[0], '/'))) reported = error;
        if (error != ENOENT && error != ENOTDIR && error != EACCES) break;
    }
    say("%s: %s%s", argv[0], reported == ENOENT && !strchr(argv[0], '/') ? "command not found" : strerror(reported),
        reported == ENOENT ? hint_for_shell_syntax(argv) : "");
    _exit(reported == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_EXECUTE);
}

static bool gains_privileges(const char *name) {
    struct path_search search = begin_search(name);
    struct stat status;
    for (const char *path; (path = next_candidate(&search));)
        if (!stat(path, &status) && S_ISREG(status.st_mode) && !access(path, X_OK))
            return status.st_mode & (S_ISUID | S_ISGID) || getxattr(path, "security.capability", NULL, 0) > 0;
    return false;
}

bool needs_preload_backend(const char *name) {
    static const char *const debuggers[] = {"gdb",  "gdb-multiarch", "gdbserver", "rust-gdb",
                                            "lldb", "strace",        "ltrace",    "rr"};
    for (size_t i = 0; i < COUNT(debuggers); i++)
        if (!strcmp(file_name(name), debuggers[i])) return true;
    return geteuid() != 0 && gains_privileges(name);
}

/* Whether this is a compiler's name, such as gcc, clang++-16 or aarch64-linux-gnu-g++. */
static bool is_compiler_name(const char *name) {
    static const char *const compilers[] = {"cc", "c++", "gcc", "g++", "clang", "clang++", "clang-cl", "gfortran"};
    /* A target may come before, and a version after, each set off by a dash. */
    for (const char *word = name; word; word = strchr(word, '-') ? strchr(word, '-') + 1 : NULL)
        for (size_t i = 0; i < COUNT(compilers); i++) {
            const char *rest = after_prefix(word, compilers[i]);
            if (rest && (!*rest || (rest[0] == '-' && rest[1] >= '0' && rest[1] <= '9'))) return true;
        }
    return false;
}

/* Whether the path is a program other than xtrace or ccache. A link to ccache would look for the compiler as we do, and
 * find us. */
static bool is_real_compiler(const char *path, const char *own_program) {
    char real[PATH_MAX];
    struct stat status;
    if (!realpath(path, real) || stat(real, &status) || !S_ISREG(status.st_mode) || access(real, X_OK)) return false;
    return strcmp(real, own_program) && strcmp(file_name(real), "xtrace") && strcmp(file_name(real), "ccache");
}

void follow_compiler_link(int count, char **argv) {
    const char *name = file_name(argv[0]);
    if (!is_compiler_name(name)) return;
    char own_program[PATH_MAX];
    if (!realpath("/proc/self/exe", own_program)) fail("cannot find my own program: /proc must be mounted");
    if (strcmp(file_name(own_program), "xtrace")) fail("%s must be a symbolic link to xtrace, not a copy", own_program);
    struct path_search search = begin_search(name);
    for (const char *path; (path = next_candidate(&search));) {
        if (!is_real_compiler(path, own_program)) continue;
        char **arguments = allocate(NULL, (size_t)(count + 4) * sizeof *argv);
        memcpy(arguments, (const char *[]){"xtrace", "--cache", "--", path}, 4 * sizeof *argv);
        memcpy(arguments + 4, argv + 1, (size_t)count * sizeof *argv);
        execv(own_program, arguments);
        fail("cannot start %s: %s", own_program, strerror(errno));
    }
    say("%s is a link to xtrace, and PATH has no real %s", argv[0], name);
    _exit(EXIT_NOT_FOUND);
}
