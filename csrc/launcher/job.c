#include "job.h"

#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "program.h"
#include "support/decision_log.h"
#include "support/fail.h"
#include "tracer/filter.h"
#include "tracer/supervisor.h"

static const char *const backend_names[] = {
    [BACKEND_AUTO] = "auto", [BACKEND_PTRACE] = "ptrace", [BACKEND_PRELOAD] = "preload"};

bool parse_backend(const char *name, enum backend *out) {
    for (size_t i = 0; i < COUNT(backend_names); i++)
        if (!strcmp(name, backend_names[i])) {
            *out = (enum backend)i;
            return true;
        }
    return false;
}

static void choose_backend(struct job *job) {
    const char *reason = job->backend != BACKEND_AUTO          ? NULL
                         : needs_preload_backend(job->argv[0]) ? ", since the program is a debugger or gains privileges"
                         : !filters_work()                     ? ", since seccomp filters are refused"
                                                               : NULL;
    if (reason) job->backend = BACKEND_PRELOAD;
    log_decision("the backend is %s%s", backend_names[job->backend], reason ?: "");
}

static void open_session(struct job *job) {
    if (job->log_descriptor >= 0) {
        job->log = memfd_create("xtrace-log", MFD_CLOEXEC);
        return;
    }
    if (job->needs_no_trace) return;
    if (!job->session.nested && !proc_is_ours()) {
        say("warning: /proc is not mounted for this pid namespace, so the command runs untraced");
        return;
    }
    if (!job->session.nested) choose_backend(job);
    job->traced =
        job->session.nested || create_session(&job->session, job->backend, watched_descriptors(job->inherited));
    if (!job->traced) {
        say("warning: cannot make room for a trace (%s), so the command runs untraced", strerror(errno));
        return;
    }
    job->session.first = __atomic_load_n(&job->session.log.header->head, __ATOMIC_ACQUIRE);
    if (!job->session.nested) job->session.log.header->started_ns = job->started_ns;
}

/* Whether we hold a POSIX lock on the file. A caller that took a POSIX lock and then executed us would lose it at our
 * close. */
static bool holds_lock(int fd) {
    struct flock lock = {.l_type = F_WRLCK};
    return !fcntl(fd, F_OFD_GETLK, &lock) && lock.l_type != F_UNLCK && lock.l_pid == getpid();
}

/* Closes our copies of the command's descriptors, so that when it closes a pipe the other end notices. */
static void let_go_of_descriptors(const struct job *job) {
    for (size_t i = 0; i < job->inherited->count; i++) {
        int fd = job->inherited->numbers[i];
        bool is_pumped = fd == 1 && job->output.spool >= 0;
        if (fd == 2 || is_pumped || (fd != 0 && job->needs_descriptors) || holds_lock(fd)) continue;
        if (fd < 2) point_at_null(fd);
        else close(fd);
    }
}

/* Handles what has become of our children. True once the command has ended. */
static bool check_children(struct job *job) {
    int status;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG | WUNTRACED)) > 0;) {
        if (pid != job->command) continue;
        if (!WIFSTOPPED(status)) {
            job->status = status;
            return true;
        }
        stop_like_command(WSTOPSIG(status));
    }
    return false;
}

static void wait_for_command(struct job *job) {
    sigset_t waiting_mask;
    relay_signals(job->supervisor, job->command, &waiting_mask);
    for (bool ended = false; !ended;) {
        struct pollfd polled[2];
        watch_output(&job->output, polled);
        if (ppoll(polled, 2, NULL, &waiting_mask) >= 0) {
            pump_ready(&job->output, polled);
        } else {
            copy_window_size(&job->output);
        }
        ended = check_children(job);
    }
}

static void close_trace(struct job *job) {
    struct log *log = &job->session.log;
    char closed;
    if (job_uses_seccomp(job) && read(job->supervisor_fd, &closed, 1) != 1) log_set(log, LOG_LOST);
    job->survivors = job_uses_seccomp(job) ? log_has(log, LOG_SURVIVORS) : survivors_remain(job);
    if (job->traced && !job->survivors && log_has(log, LOG_WINE))
        await_output(&job->output, clock_ns(CLOCK_MONOTONIC) + WINE_GRACE_NS);
    job->survivors |= finish_output(&job->output);
    job->interrupted = stop_relaying(&job->signals) || job->output.incomplete;
    if (job->traced) {
        struct log_header summary = {
            .started_ns = job->started_ns,
            .ended_ns = clock_ns(CLOCK_REALTIME),
            .root = job->command,
            .status = job->status,
            .flags = (job->interrupted ? LOG_INTERRUPTED : 0) | (job->survivors ? LOG_SURVIVORS : 0),
        };
        job->log = finish_session(&job->session, summary);
    }
    close(job->supervisor_fd);
    if (job_uses_seccomp(job) && log_has(log, LOG_REFUSED_PTRACE))
        say("warning: the command needs ptrace, which xtrace is using; run it with --backend preload");
}

/* Executes the command in our own place, for when there is no process or descriptor to spare. */
static __attribute__((noreturn)) void become_command(struct job *job) {
    if (job->must_be_traced) fail("cannot start the command: %s", strerror(errno));
    say("warning: cannot start a supervisor (%s), so the command runs untraced", strerror(errno));
    announce_unseen_work(&job->session);
    prctl(PR_SET_CHILD_SUBREAPER, 0);
    restore_signals(&job->signals);
    exec_command(NULL, job->argv);
}

void run_job(struct job *job) {
    job->log = -1;
    open_session(job);
    block_signals(&job->signals);
    if (job->in_sandbox) sigemptyset(&job->signals.mask);
    /* Whether ptrace is refused shows only once the command has been forked. */
    job->adopts_orphans = !prctl(PR_SET_CHILD_SUBREAPER, 1);
    if (!start_children(job)) become_command(job);
    close_command_ends(&job->output);
    let_go_of_descriptors(job);
    wait_for_command(job);
    close_trace(job);
    prctl(PR_SET_CHILD_SUBREAPER, 0);
}

void end_job(struct job *job) {
    /* Where process 1 reaps nobody, as in many containers, each run would otherwise leave a zombie. */
    if (!job->survivors) waitpid(job->supervisor, NULL, __WALL);
    if (job->output.delivery_error && job->status == 0)
        fail("cannot write the command's output: %s", strerror(job->output.delivery_error));
    end_like_command(job->status);
}
