#include "session.h"

#include <stdio.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "shared/capture.h"
#include "shared/cleanup.h"
#include "shared/fast_path.h"
#include "shared/text.h"
#include "walk.h"

/* Only what is written takes memory. */
#define LOG_CAPACITY (1UL << 40)

struct tracee own_tracee(struct session *session) {
    static char scratch[SCRATCH_SIZE];
    static uint64_t recent[RECENT_COUNT];
    return (struct tracee){.log = &session->log, .pid = getpid(), .recent = recent, .scratch = scratch};
}

static bool open_log_of(struct session *session, pid_t supervisor) {
    char path[SUPERVISOR_PATH_SIZE + 8];
    snprintf(path, sizeof path, "/proc/%d/fd/%d", supervisor, SUPERVISOR_LOG_FD);
    CLOSE_AT_END int fd = open(path, O_RDWR | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    struct log log;
    if (fd < 0 || !log_map(&log, fd) || log_has(&log, LOG_CLOSED) || log_has(&log, LOG_VIEW_CHANGED)) return false;
    *session = (struct session){.log = log, .fd = take_descriptor(&fd), .nested = true, .supervisor = supervisor};
    return true;
}

/* Joins a trace of the preload backend. We are a static program, so no loader has acted on the preload's variable and
 * taken it out. */
static void join_through_environment(struct session *session) {
    const char *rest = environ[0] ? after_prefix(environ[0], AUDIT_VARIABLE "/proc/") : NULL;
    if (!rest || !open_log_of(session, atoi(rest))) return;
    environ++;
    log_text(&session->log, OP_ARRIVAL, getpid(), (const char *)getauxval(AT_EXECFN));
    log_text(&session->log, OP_NESTED, getpid(), "");
}

static long tell_supervisor(int mode) {
    return prctl(PR_GET_SECCOMP) > 0 ? sys(SYS_faccessat, NESTING_QUERY_FD, NULL, mode) : 0;
}

void join_enclosing_session(struct session *session) {
    long supervisor = tell_supervisor(0);
    if (supervisor <= 0) join_through_environment(session);
    else if (!open_log_of(session, (pid_t)supervisor)) tell_supervisor(NESTING_FAILED);
}

void announce_unseen_work(struct session *session) {
    if (session->nested) log_unseen_launcher(&session->log, getpid(), "an inner xtrace did more than run a command");
}

void announce_report(struct session *session, const char *path) {
    struct tracee tracee = own_tracee(session);
    struct call call = {
        .row = syscall_row(SYS_openat),
        .arguments = {(uint64_t)AT_FDCWD, (uint64_t)path, O_WRONLY | O_CREAT | O_TRUNC, 0666},
    };
    capture_enter(&tracee, &call);
    if (!call.pending) return;
    call.pending->flags |= EVENT_FOR_LAUNCHER;
    /* Python has yet to make the file, so there is no descriptor to tell its mode. */
    call.pending->mode &= ~tracee_umask(&tracee);
    log_advance_epoch(&session->log);
    log_resolve(call.pending, 0);
}

/* Checks the pid that /proc gives us. After `unshare --pid` alone, its numbers stand for other processes. */
bool proc_is_ours(void) {
    char self[16] = "";
    return readlink("/proc/self", self, sizeof self - 1) > 0 && atoi(self) == getpid();
}

bool create_session(struct session *session, enum backend backend, uint32_t watched) {
    /* The limit on a file's size holds for shared memory too. */
    struct rlimit limit;
    getrlimit(RLIMIT_FSIZE, &limit);
    struct log_header header = {
        .version = LOG_VERSION,
        .backend = backend,
        .first = LOG_FIRST_EVENT,
        .capacity = limit.rlim_cur < LOG_CAPACITY ? limit.rlim_cur : LOG_CAPACITY,
        .watched = watched,
        .head = LOG_FIRST_EVENT,
    };
    memcpy(header.magic, LOG_MAGIC, sizeof header.magic);
    errno = EFBIG;
    if (header.capacity < LOG_FIRST_EVENT) return false;
    *session = (struct session){.fd = memfd_create("xtrace-log", MFD_CLOEXEC)};
    return session->fd >= 0 && !ftruncate(session->fd, (off_t)header.capacity) &&
           pwrite(session->fd, &header, sizeof header, 0) == sizeof header && log_map(&session->log, session->fd);
}

bool copy_log(int from, int to) {
    struct log_header header;
    if (pread(from, &header, sizeof header, 0) != sizeof header) return false;
    uint64_t first = header.first, size = header.end - first;
    header.first = sizeof header;
    header.end = header.capacity = header.head = sizeof header + size;
    if (pwrite(to, &header, sizeof header, 0) != sizeof header) return false;
    static char buffer[1 << 16];
    for (uint64_t done = 0; done < size;) {
        ssize_t count =
            pread(from, buffer, size - done < sizeof buffer ? size - done : sizeof buffer, (off_t)(first + done));
        if (count <= 0 || pwrite(to, buffer, (size_t)count, (off_t)(sizeof header + done)) != count) return false;
        done += (size_t)count;
    }
    return true;
}

/* Copies this session's events out of the shared log. A plain copy could catch the first half of an event before it is
 * written, and the second half after. */
static int excerpt_of(struct session *session, struct log_header header) {
    FILE *excerpt = begin_excerpt();
    struct walk walk = begin_walk(&session->log, session->first);
    if (!excerpt || !walk.start) return -1;
    for (const struct event *event; (event = next_event(&walk));) fwrite(event, event->size, 1, excerpt);
    return finish_excerpt(excerpt, header);
}

int finish_session(struct session *session, struct log_header summary) {
    struct log_header *shared = session->log.header;
    if (!session->nested) log_set(&session->log, LOG_CLOSED);
    struct log_header header = *shared;
    header.first = session->first;
    header.end = header.head < header.capacity ? header.head : header.capacity;
    header.started_ns = summary.started_ns;
    header.ended_ns = summary.ended_ns;
    header.root = summary.root;
    header.status = summary.status;
    header.flags |= summary.flags;
    if (session->nested) return excerpt_of(session, header);
    memcpy(shared, &header, offsetof(struct log_header, head));
    return session->fd;
}
