/* A step's events among those of the whole build. */
#include <stdio.h>
#include <sys/mman.h>

#include "shared/cleanup.h"
#include "steps.h"

#define PID_LIMIT (1 << 22)

struct walk {
    char *start;
    uint64_t offset, end;
    uint8_t *members; /* a bit for each pid */
};

static bool is_member(const struct walk *walk, uint32_t pid) {
    return pid < PID_LIMIT && walk->members[pid / 8] >> pid % 8 & 1;
}

static void set_member(struct walk *walk, uint32_t pid, bool member) {
    if (pid < PID_LIMIT)
        walk->members[pid / 8] = (uint8_t)((walk->members[pid / 8] & ~(1 << pid % 8)) | member << pid % 8);
}

/* Only an envoy walks, and its memory goes with it. */
static struct walk begin_walk(struct log *log, const struct step *step) {
    struct walk walk = {.offset = step->id, .end = __atomic_load_n(&log->header->head, __ATOMIC_ACQUIRE)};
    walk.start = walk.end <= log->header->capacity ? log_window(log, walk.end) : NULL;
    walk.members = calloc(PID_LIMIT / 8, 1);
    if (!walk.start || !walk.members) _exit(EXIT_FAILURE);
    set_member(&walk, (uint32_t)step->leader, true);
    return walk;
}

/* Zeros are room that another process has reserved. If it begins to fill that meanwhile, we must not land inside. */
static struct event *next_event(struct walk *walk) {
    uint64_t zeros = walk->offset;
    while (walk->offset < walk->end && !__atomic_load_n((uint64_t *)(walk->start + walk->offset), __ATOMIC_ACQUIRE))
        walk->offset += sizeof(uint64_t);
    for (; zeros < walk->offset; zeros += sizeof(uint64_t))
        if (__atomic_load_n((uint64_t *)(walk->start + zeros), __ATOMIC_ACQUIRE)) {
            walk->offset = zeros;
            return next_event(walk);
        }
    if (walk->offset >= walk->end) return NULL;
    struct event *event = (struct event *)(walk->start + walk->offset);
    walk->offset += event->size;
    return event;
}

static struct event *next_own_event(struct walk *walk) {
    for (struct event *event; (event = next_event(walk));) {
        if (__atomic_load_n(&event->state, __ATOMIC_ACQUIRE) == EVENT_UNWRITTEN) continue;
        if (event->op == OP_FORK) set_member(walk, (uint32_t)event->pid, is_member(walk, event->mode));
        if (is_member(walk, (uint32_t)event->pid)) return event;
    }
    return NULL;
}

int slice_step(struct log *log, const struct step *step) {
    struct log_header header = *log->header;
    struct {
        struct event event;
        char no_strings[8];
    } beginning = {
        .event = {.size = sizeof beginning,
                  .op = OP_BEGIN,
                  .state = EVENT_DONE,
                  .pid = step->leader,
                  .length = 2,
                  .device = (uint64_t)step->started_ns},
    };
    int fd = memfd_create("xtrace-log", MFD_CLOEXEC);
    FILE *file = fdopen(fd, "w");
    if (!file || fseek(file, sizeof header, SEEK_SET)) return -1;
    fwrite(&beginning, sizeof beginning, 1, file);
    struct walk walk = begin_walk(log, step);
    for (const struct event *event; (event = next_own_event(&walk));)
        if (event->state != EVENT_RETIRED || event->op == OP_FORK || event->op == OP_STEP)
            fwrite(event, event->size, 1, file);

    header.first = sizeof header;
    header.end = (uint64_t)ftell(file);
    header.started_ns = step->started_ns;
    header.ended_ns = clock_ns(CLOCK_REALTIME);
    header.root = step->leader;
    header.status = step->status;
    header.flags &= LOG_LOST | LOG_STEPS;
    header.flags |= LOG_NESTED | (step->interrupted ? LOG_INTERRUPTED : 0) | (step->survivors ? LOG_SURVIVORS : 0);
    if (log_has(log, LOG_CLOSED)) header.flags |= LOG_INTERRUPTED;
    return fflush(file) || ferror(file) || pwrite(fd, &header, sizeof header, 0) != sizeof header ? -1 : fd;
}

void retire_events(struct log *log, const struct step *step) {
    struct walk walk = begin_walk(log, step);
    bool has_started = false;
    for (struct event *event; (event = next_own_event(&walk));) {
        /* Enclosing steps still see the program start, and what it printed to files that may be theirs. */
        bool stays = event->op == OP_OUTPUT || event->op == OP_FD_WRITE || (event->op == OP_START && !has_started) ||
                     (event->op == OP_STEP && event->inode == step->id);
        has_started |= event->op == OP_START;
        if (!stays) event->state = EVENT_RETIRED;
    }
}
