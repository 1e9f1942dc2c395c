#include "python.h"

#include <linux/limits.h>
#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "server.h"
#include "shared/cleanup.h"
#include "shared/text.h"
#include "support/fail.h"
#include "support/inherited.h"

#define SCRIPT_NAME "xtrace-python"
#define HIDDEN_PREFIX "_XTRACE_HIDDEN_"

static bool is_named(const char *variable, const char *const *names) {
    for (; *names; names++)
        if (after_prefix(after_prefix(variable, *names) ?: "", "=")) return true;
    return false;
}

/* Sets Python's environment. The caller's PYTHONPATH and its kin are meant for the command. A server must not take on
 * one client's settings. */
static void choose_environment(bool for_server) {
    static const char *const always[] = {"PYTHONUSERBASE", "HOME", "PATH", "LD_LIBRARY_PATH", NULL};
    char **kept = environ, *hidden;
    for (char **variable = environ; *variable; variable++) {
        if (is_named(*variable, always) || (!for_server && !after_prefix(*variable, "PYTHON"))) *kept++ = *variable;
        else if (!for_server && asprintf(&hidden, HIDDEN_PREFIX "%s", *variable) > 0) *kept++ = hidden;
    }
    *kept = NULL;
    setenv("PYTHONUTF8", "1", true);
}

static __attribute__((noreturn)) void exec_script(char **argv, bool for_server) {
    char path[PATH_MAX + sizeof SCRIPT_NAME];
    ssize_t length = readlink("/proc/self/exe", path, PATH_MAX);
    if (length <= 0) fail("cannot find my own program: /proc must be mounted");
    path[length] = 0;
    const char *socket = server_socket_path();
    choose_environment(for_server);
    if (socket) setenv("_XTRACE_SOCKET", socket, true);
    else unsetenv("_XTRACE_SOCKET");
    setenv("_XTRACE_LAUNCHER", path, true);
    strcpy(strrchr(path, '/') + 1, SCRIPT_NAME);
    argv[0] = path;
    execv(path, argv);
    fail("cannot start %s: %s; reinstall xtrace", path, strerror(errno));
}

void exec_python(char **argv) { exec_script(argv, false); }

static void shed_inheritance(int socket) {
    keep_only(&socket, 1);
    point_at_null(0);
    point_at_null(1);
    sigprocmask(SIG_SETMASK, &(sigset_t){0}, NULL);
    sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
}

static void lift_limits(void) {
    static const int resources[] = {RLIMIT_AS, RLIMIT_DATA, RLIMIT_FSIZE, RLIMIT_CPU};
    struct rlimit limit;
    for (size_t i = 0; i < COUNT(resources); i++)
        if (!getrlimit(resources[i], &limit)) setrlimit(resources[i], &(struct rlimit){limit.rlim_max, limit.rlim_max});
}

void start_server(int listener) {
    pid_t child = fork();
    if (child == 0) {
        if (setsid() < 0 || fork() != 0) _exit(0);
        shed_inheritance(listener);
        point_at_null(2);
        for (int signal = 1; signal < NSIG; signal++)
            sigaction(signal, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
        lift_limits();
        sys(SYS_chdir, "/");
        exec_script((char *[]){"", "--serve", NULL}, true);
    }
    if (child > 0) waitpid(child, NULL, 0);
}

int start_private_python(pid_t *wrapper) {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends)) return -1;
    /* An exec would make it an ordinary child, which we could not tell from the command's orphans. */
    *wrapper = (pid_t)syscall(SYS_clone, 0, 0, 0, 0, 0);
    if (*wrapper == 0) {
        shed_inheritance(ends[1]);
        pid_t python = (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
        if (python == 0) {
            lift_limits();
            exec_script((char *[]){"", "--serve-privately", NULL}, true);
        }
        close(3);
        sigset_t all;
        sigfillset(&all);
        sigprocmask(SIG_SETMASK, &all, NULL);
        waitpid(python, NULL, 0);
        _exit(0);
    }
    close(ends[1]);
    return ends[0];
}
