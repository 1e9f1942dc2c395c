#include "server.h"

#include <stdio.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "python.h"
#include "shared/cleanup.h"
#include "shared/text.h"
#include "support/decision_log.h"
#include "support/files.h"

#define NAME_ROOM sizeof "/0123456789abcdef.sock"
#define LOCK_POLL_US 1000
#define TIMEOUT_S 3
/* After a build's own server there is nowhere else to ask, and on a busy machine Python can be slow to start. */
#define LAST_TIMEOUT_S 60

static struct sockaddr_un address = {.sun_family = AF_UNIX};
static char private_path[sizeof address.sun_path];
static char folder[sizeof address.sun_path - NAME_ROOM];

static uint64_t hash_file(uint64_t hash, const char *path, bool with_time) {
    struct stat status = {0};
    stat(path, &status);
    hash = hash_word(hash_word(hash, status.st_dev), status.st_ino);
    return with_time ? hash_word(hash, (uint64_t)nanoseconds(status.st_mtim)) : hash;
}

/* A hash of all that a server must share with us. A server reads and writes files for us, so it must see and be allowed
 * exactly what we are. */
static uint64_t identity(void) {
    static const char *const views[] = {"/", "/proc/self/ns/mnt", "/proc/self/ns/user", "/proc/self/ns/net",
                                        "/proc/self/ns/pid"};
    uint64_t hash = hash_file(hash_word(geteuid(), getegid()), "/proc/self/exe", true);
    hash = hash_word(hash, (uint64_t)syscall(SYS_personality, 0xffffffff)); /* It changes what uname says. */
    for (size_t i = 0; i < COUNT(views); i++) hash = hash_file(hash, views[i], false);
    static gid_t groups[65536];
    int count = getgroups(COUNT(groups), groups);
    const char *store = getenv("XTRACE_DIR") ?: "";
    return hash_bytes(hash_bytes(hash, groups, count > 0 ? (size_t)count * sizeof *groups : 0), store, strlen(store));
}

static bool use_folder_in(const char *parent) {
    if (!parent || *parent != '/' ||
        (size_t)snprintf(folder, sizeof folder, "%s/xtrace-%u", parent, geteuid()) >= sizeof folder)
        return false;
    struct stat status;
    if (lstat(folder, &status) && ((!mkdir(folder, 0700) && chmod(folder, 0700)) || lstat(folder, &status)))
        return false;
    return status.st_mode == (S_IFDIR | 0700) && status.st_uid == geteuid();
}

static bool has_folder(void) {
    static bool found;
    return found = found || use_folder_in(getenv("XDG_RUNTIME_DIR")) || use_folder_in("/tmp");
}

const char *server_socket_path(void) {
    if (!address.sun_path[0] && has_folder())
        snprintf(address.sun_path, sizeof address.sun_path, "%s/%016lx.sock", folder, identity());
    return address.sun_path[0] ? address.sun_path : NULL;
}

const char *plan_cache_path(void) {
    static char path[sizeof address.sun_path];
    if (!path[0] && has_folder())
        snprintf(path, sizeof path, "%s/%016lx.plan", folder, hash_file(0, "/proc/self/exe", true));
    return path[0] ? path : NULL;
}

void name_private_server(void) {
    uint64_t name = hash_word((uint64_t)clock_ns(CLOCK_REALTIME), (uint64_t)getpid());
    if (server_socket_path()) snprintf(private_path, sizeof private_path, "%s/%016lx.sock", folder, name);
}

bool turn_to_private_server(void) {
    bool is_new = strcmp(address.sun_path, private_path);
    if (is_new) log_decision("the steps of this build go to a server of its own");
    strcpy(address.sun_path, private_path);
    return is_new;
}

void remove_private_server(void) {
    if (*private_path) unlink(private_path);
}

int server_timeout_s(void) { return strcmp(address.sun_path, private_path) ? TIMEOUT_S : LAST_TIMEOUT_S; }

static int try_connect(void) {
    CLOSE_AT_END int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &(struct timeval){.tv_sec = server_timeout_s()}, sizeof(struct timeval));
    return connect(fd, (struct sockaddr *)&address, sizeof address) ? -1 : take_descriptor(&fd);
}

static bool lock_with_timeout(int fd) {
    for (int waited_us = 0; flock(fd, LOCK_EX | LOCK_NB); waited_us += LOCK_POLL_US) {
        if (errno != EWOULDBLOCK || waited_us > server_timeout_s() * 1000000) return false;
        usleep(LOCK_POLL_US);
    }
    return true;
}

/* Whether a tracer is attached to us. A server would stay under our tracer, and `strace -f` would wait for it. */
static bool is_traced(void) {
    size_t size;
    FREE_AT_END char *status = read_process_file(getpid(), "status", &size);
    return !status || !strstr(status, "\nTracerPid:\t0\n");
}

/* Whether the kernel tells a server its client's groups, as gVisor's does not. A server admits only its own. */
static bool kernel_names_peer_groups(void) {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends)) return false;
    gid_t group;
    socklen_t size = sizeof group;
    bool is_told = !getsockopt(ends[0], SOL_SOCKET, SO_PEERGROUPS, &group, &size) || errno == ERANGE;
    close(ends[0]);
    close(ends[1]);
    return is_told;
}

/* Starts a server and connects to it. We listen before Python has started, so that all clients from now on simply
 * queue. */
static int start_and_connect(void) {
    CLOSE_AT_END int lock = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (!lock_with_timeout(lock)) return -1;
    int connection = try_connect();
    if (connection >= 0 || (errno != ENOENT && errno != ECONNREFUSED)) return connection;
    unlink(address.sun_path);
    CLOSE_AT_END int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) || chmod(address.sun_path, 0600) ||
        listen(listener, SOMAXCONN))
        return -1;
    log_decision("starting a server at %s", address.sun_path);
    start_server(listener);
    return try_connect();
}

int connect_to_server(bool may_start) {
    if (!server_socket_path()) return -1;
    int connection = try_connect();
    bool is_absent = connection < 0 && (errno == ENOENT || errno == ECONNREFUSED);
    return is_absent && may_start && !is_traced() && kernel_names_peer_groups() ? start_and_connect() : connection;
}
