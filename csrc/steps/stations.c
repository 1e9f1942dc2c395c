/* Where envoys start from. A fork for each would cost more than its errand, in page tables and page faults.
 *
 * A station is a fork of the supervisor that stays. It lends its memory to one envoy at a time, as vfork does. The
 * envoy is the supervisor's child all the same, so its end wakes the supervisor and carries its verdict. */
#include <sched.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "launcher/server.h"
#include "shared/cleanup.h"
#include "steps.h"

#define ENVOY_STACK_SIZE (128 << 10)
/* What an envoy leaves behind when it gives up stays in the station's memory. */
#define ERRANDS_PER_STATION 256
#define SPARE_DESCRIPTORS 6

struct desk {
    struct errand errand;
    pid_t envoy; /* 0 until it has started */
};

struct station {
    struct station *next;
    struct desk *desk; /* shared with it */
    pid_t pid;         /* 0 once it has ended */
    int socket;        /* -1 if it is to get no further errand */
    unsigned ticket;   /* 0 while it is free */
    unsigned errands;
};

static struct station *stations;
static bool is_closing, has_given_up;
static unsigned silent_servers;

int core_count(void) {
    static int count;
    cpu_set_t cpus;
    if (!count) count = sched_getaffinity(0, sizeof cpus, &cpus) ? CPU_SETSIZE : CPU_COUNT(&cpus);
    return count;
}

bool may_keep_descriptor(int fd) {
    struct rlimit limit;
    return fd >= 0 && !getrlimit(RLIMIT_NOFILE, &limit) && (rlim_t)fd + SPARE_DESCRIPTORS < limit.rlim_cur;
}

/* It lies within the station's own, which may be limited. */
static size_t envoy_stack_size(void) {
    struct rlimit limit;
    if (getrlimit(RLIMIT_STACK, &limit) || limit.rlim_cur / 2 >= ENVOY_STACK_SIZE) return ENVOY_STACK_SIZE;
    return limit.rlim_cur / 2 & -16UL;
}

static int be_envoy(void *errand) { _exit(run_errand(errand)); }

static __attribute__((noreturn)) void be_station(struct desk *desk, int socket) {
    keep_only(&socket, 1);
    _Alignas(16) char stack[envoy_stack_size()];
    int flags = CLONE_VM | CLONE_VFORK | CLONE_PARENT | CLONE_PARENT_SETTID | SIGCHLD;
    for (struct message call = {0}; receive_message(3, &call) && call.file_count; close(call.files[0])) {
        desk->errand.step.dossier = call.files[0];
        if (clone(be_envoy, stack + sizeof stack, flags, &desk->errand, &desk->envoy) < 0) break;
    }
    _exit(VERDICT_NO_ENVOY);
}

static void dismiss(struct station *station) {
    close_descriptor(&station->socket);
    station->socket = -1;
}

static void forget_dismissed(void) {
    for (struct station **link = &stations, *station; (station = *link);) {
        if (station->socket >= 0 || station->ticket) {
            link = &station->next;
            continue;
        }
        *link = station->next;
        if (station->desk != MAP_FAILED) munmap(station->desk, sizeof *station->desk);
        free(station);
    }
}

static struct station *open_station(void) {
    int ends[2];
    struct station *station = malloc(sizeof *station);
    if (!station) return NULL;
    struct desk *desk = mmap(NULL, sizeof *desk, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    *station = (struct station){.next = stations, .desk = desk, .socket = -1};
    stations = station;
    if (desk == MAP_FAILED || socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends)) return NULL;
    if ((station->pid = fork()) == 0) be_station(desk, ends[1]);
    close(ends[1]);
    station->socket = ends[0];
    if (station->pid < 0) dismiss(station);
    return station->pid < 0 ? NULL : station;
}

unsigned send_envoy(const struct errand *errand) {
    static unsigned last_ticket;
    static struct message call;
    forget_dismissed();
    struct station *station = stations;
    while (station && station->ticket) station = station->next;
    if (!station && !(station = open_station())) return 0;

    *station->desk = (struct desk){*errand, 0};
    if (!call.size) add_field(&call, 'e', "");
    call.files[0] = errand->step.dossier;
    call.file_count = 1;
    bool is_sent = send_message(station->socket, &call);
    bool stays = !is_closing && ++station->errands < ERRANDS_PER_STATION && may_keep_descriptor(station->socket);
    if (!is_sent || !stays) dismiss(station);
    return is_sent ? station->ticket = ++last_ticket ?: ++last_ticket : 0;
}

bool has_errands(void) {
    const struct station *station = stations;
    while (station && !station->ticket) station = station->next;
    return station;
}

/* They count against the build's limit on processes. As many stay as Ninja would run jobs. */
static bool has_enough_idle(void) {
    int idle = 0;
    for (const struct station *station = stations; station; station = station->next)
        idle += station->socket >= 0 && !station->ticket;
    return idle >= core_count() + 2;
}

unsigned finished_errand(pid_t ended, int status) {
    for (struct station *station = stations; station; station = station->next) {
        pid_t envoy = station->ticket ? __atomic_load_n(&station->desk->envoy, __ATOMIC_ACQUIRE) : 0;
        if (ended != station->pid && ended != envoy) continue;
        /* An envoy that was killed, or ran out of memory, may have left the station's memory in any state. */
        if (ended == station->pid || !is_verdict(status) || has_enough_idle()) dismiss(station);
        if (ended == station->pid) station->pid = 0;
        if (envoy && ended != envoy) return 0;
        unsigned ticket = station->ticket;
        station->ticket = 0;
        return ticket;
    }
    return 0;
}

/* Later envoys see the supervisor's memory as it is now. */
static void renew_stations(void) {
    for (struct station *station = stations; station; station = station->next) dismiss(station);
}

unsigned server_in_turn(void) { return silent_servers; }

bool has_server(void) { return !has_given_up; }

/* A server that hangs must not cost each step a timeout. */
void note_silent_server(unsigned turn) {
    if (turn != silent_servers) return;
    silent_servers++;
    has_given_up = !turn_to_private_server();
    renew_stations();
}

void close_stations(void) {
    is_closing = true;
    renew_stations();
}
