/* The launcher's two children, up to the point where the command is executed. */
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "job.h"
#include "program.h"
#include "sandbox.h"
#include "shared/cleanup.h"
#include "shared/fast_path.h"
#include "shared/watched_files.h"
#include "support/decision_log.h"
#include "support/fail.h"
#include "support/file_clock.h"
#include "tracer/filter.h"
#include "tracer/plan_cache.h"
#include "tracer/supervisor.h"

/* Long enough for a survivor's exec that has just been told to load the preload from us. */
#define PRELOAD_LINGER_S 2

enum { LAUNCHER_FD = SUPERVISOR_PRELOAD_FD + 1, COMMAND_FD };

/* Changes our name and command line. `pkill -f` on the command line must miss the supervisor, which would take the
 * signal as sent to the whole group. */
static void rename_self(char **argv) {
    static const char name[] = "xt-supervisor";
    prctl(PR_SET_NAME, name);
    size_t room = strlen(argv[0]);
    for (char **argument = argv; *argument; argument++) memset(*argument, 0, strlen(*argument));
    memcpy(argv[0], name, room < sizeof name ? room : sizeof name - 1);
}

static __attribute__((noreturn)) void be_supervisor(struct job *job, int launcher_fd, int command_fd) {
    bool own_log = job->traced && !job->session.nested;
    keep_only((int[]){own_log ? job->session.fd : launcher_fd, launcher_fd, launcher_fd, command_fd}, 4);
    for (int fd = 0; fd < 3; fd++) point_at_null(fd);
    if (!own_log) close(SUPERVISOR_LOG_FD);
    if (!own_log || job->backend == BACKEND_PTRACE || !publish_preload()) close(SUPERVISOR_PRELOAD_FD);
    bool keeps_plans = own_log && job->plan_cache;
    size_t plans = keeps_plans ? load_plans(&job->session.log, job->plan_cache) : 0;
    rename_self(job->own_argv);
    sys(SYS_chdir, "/");

    struct supervisor supervisor = {
        .log = &job->session.log, .launcher_fd = LAUNCHER_FD, .callbacks = job->step_callbacks};
    if (read(COMMAND_FD, &supervisor.root, sizeof supervisor.root) != sizeof supervisor.root) _exit(0);
    forward_signals(supervisor.root, job->log_descriptor >= 0);
    int error = job_uses_seccomp(job) && !seize(&supervisor) ? errno : 0;
    if (error) log_decision("ptrace is refused (%s), so the backend is preload", strerror(error));
    if (error) job->session.log.header->backend = BACKEND_PRELOAD;
    /* Once the command has our answer, it may change the backend. */
    bool has_seized = job_uses_seccomp(job);
    if (job->step_callbacks && has_seized) {
        supervisor.log->header->watched = UINT32_MAX;
        log_set(supervisor.log, LOG_STEPS);
    }
    send(COMMAND_FD, &error, sizeof error, MSG_NOSIGNAL);
    close(COMMAND_FD);

    if (has_seized) supervise(&supervisor);
    if (!job_uses_seccomp(job)) {
        char unused;
        while (read(LAUNCHER_FD, &unused, 1) > 0) {}
        if (own_log) log_set(supervisor.log, LOG_CLOSED);
        if (own_log && log_has(supervisor.log, LOG_SURVIVORS)) sleep(PRELOAD_LINGER_S);
    }
    if (keeps_plans) save_plans(&job->session.log, job->plan_cache, plans);
    _exit(0);
}

static void log_beginning(struct job *job, pid_t launcher) {
    struct tracee tracee = own_tracee(&job->session);
    size_t size = 0;
    for (char **argument = job->argv; *argument; argument++) size += strlen(*argument) + 1;
    FREE_AT_END char *arguments = allocate(NULL, size);
    char *next = arguments;
    for (char **argument = job->argv; *argument; argument++) next = stpcpy(next, *argument) + 1;
    capture_start(&tracee, (struct event){.op = OP_BEGIN, .mode = (uint32_t)launcher}, (struct piece){arguments, size});
}

static void log_descriptors(struct job *job) {
    struct log *log = &job->session.log;
    for (size_t i = 0; i < job->inherited->count; i++) {
        int fd = job->inherited->numbers[i];
        char description[DESCRIPTION_SIZE];
        struct stat status;
        if (!describe_descriptor(fd, description) || fstat(fd, &status)) continue;
        if (log_has(log, LOG_STEPS)) count_watcher(watched_file(log, status.st_dev, status.st_ino), false, 1);
        /* An enclosing trace chose what to watch before this one existed. */
        struct event event = {.op = OP_INHERITED, .pid = getpid(), .mode = log_watches(log, fd)};
        log_append(log, event, &TEXT(description), 1);
    }
}

/* Switches the job to the preload backend. The probe can pass and the filter still be refused, as when the filters that
 * we have inherited leave no room. */
static void turn_to_preload(struct job *job) {
    if (job->backend == BACKEND_PTRACE)
        fail("cannot install a seccomp filter: %s; try --backend preload", strerror(errno));
    log_decision("the filter is refused (%s), so the backend is preload", strerror(errno));
    struct log_header *header = job->session.log.header;
    header->backend = BACKEND_PRELOAD;
    header->flags &= ~(uint32_t)LOG_STEPS;
    header->watched = watched_descriptors(job->inherited);
}

static __attribute__((noreturn)) void be_command(struct job *job, pid_t launcher, int supervisor_fd) {
    /* SIGKILL cannot be relayed. */
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() != launcher) _exit(EXIT_XTRACE_FAILED);
    /* Yama lets only ancestors attach, and those that descend from the process named here. */
    if (job_uses_seccomp(job)) prctl(PR_SET_PTRACER, launcher);
    pid_t pid = getpid();
    int error = 0;
    bool is_alone = send(supervisor_fd, &pid, sizeof pid, MSG_NOSIGNAL) != sizeof pid ||
                    read(supervisor_fd, &error, sizeof error) != sizeof error;
    if (is_alone && job->must_be_traced) fail("the tracing process has died; `xtrace doctor` may tell why");
    if (is_alone) say("warning: the tracing process has died, so the command runs untraced");
    if (is_alone && job->traced) log_set(&job->session.log, LOG_LOST);
    if (error && job->backend == BACKEND_PTRACE)
        fail("ptrace is refused here: %s; try --backend preload", strerror(error));

    connect_command(&job->output);
    if (job->log_descriptor >= 0 && (dup2(job->log, job->log_descriptor) < 0 || fcntl(job->log_descriptor, F_SETFD, 0)))
        fail("cannot pass the log as descriptor %d: %s", job->log_descriptor, strerror(errno));
    if (job->traced) log_descriptors(job);
    if (job->traced && job->exact_times) pass_file_clock(job->started_ns);
    if (job->traced) log_beginning(job, launcher);
    if (is_alone) job->traced = false;
    if (job_uses_seccomp(job) && !install_filter(job->session.log.header->watched, job->backend == BACKEND_AUTO))
        turn_to_preload(job);
    restore_signals(&job->signals);
    if (job->log_descriptor >= 0) block_sandbox_signals();
    exec_command(job->traced ? &job->session : NULL, job->argv);
}

bool start_children(struct job *job) {
    int to_launcher[2], to_command[2];
    pid_t launcher = getpid();
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, to_launcher) ||
        socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, to_command))
        return false;

    /* With no exit signal it is no ordinary child, and `wait` counts the command's processes alone. */
    job->supervisor = (pid_t)syscall(SYS_clone, 0, 0, 0, 0, 0);
    if (job->supervisor == 0) be_supervisor(job, to_launcher[1], to_command[1]);
    close(to_launcher[1]);
    close(to_command[1]);
    job->supervisor_fd = to_launcher[0];
    if (!job->session.nested) job->session.supervisor = job->supervisor;

    job->command = job->supervisor < 0 ? -1 : fork();
    if (job->command == 0) be_command(job, launcher, to_command[0]);
    int error = errno;
    close(to_command[0]);
    if (job->command < 0 && job->supervisor > 0) waitpid(job->supervisor, NULL, __WALL);
    errno = error;
    return job->command > 0;
}
