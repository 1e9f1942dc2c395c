/* A step's events among those of the whole build. */
#include "shared/cleanup.h"
#include "steps.h"
#include "tracer/walk.h"

#define PID_LIMIT (1 << 22)

struct slice {
    struct walk walk;
    uint8_t *members; /* a bit for each pid */
};

static bool is_member(const struct slice *slice, uint32_t pid) {
    return pid < PID_LIMIT && slice->members[pid / 8] >> pid % 8 & 1;
}

static void set_member(struct slice *slice, uint32_t pid, bool member) {
    if (pid < PID_LIMIT)
        slice->members[pid / 8] = (uint8_t)((slice->members[pid / 8] & ~(1 << pid % 8)) | member << pid % 8);
}

/* Only an envoy slices, and its memory goes with it. */
static struct slice begin_slice(struct log *log, const struct step *step) {
    struct slice slice = {begin_walk(log, step->id), calloc(PID_LIMIT / 8, 1)};
    if (!slice.walk.start || !slice.members) _exit(EXIT_FAILURE);
    set_member(&slice, (uint32_t)step->leader, true);
    return slice;
}

static struct event *next_own_event(struct slice *slice) {
    for (struct event *event; (event = next_event(&slice->walk));) {
        if (event->op == OP_FORK) set_member(slice, (uint32_t)event->pid, is_member(slice, event->mode));
        if (is_member(slice, (uint32_t)event->pid)) return event;
    }
    return NULL;
}

int slice_step(struct log *log, const struct step *step) {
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
    FILE *excerpt = begin_excerpt();
    if (!excerpt) return -1;
    fwrite(&beginning, sizeof beginning, 1, excerpt);
    struct slice slice = begin_slice(log, step);
    for (const struct event *event; (event = next_own_event(&slice));)
        if (event->state != EVENT_RETIRED || event->op == OP_FORK || event->op == OP_STEP)
            fwrite(event, event->size, 1, excerpt);

    struct log_header header = *log->header;
    header.started_ns = step->started_ns;
    header.ended_ns = clock_ns(CLOCK_REALTIME);
    header.root = step->leader;
    header.status = step->status;
    header.flags &= LOG_LOST | LOG_STEPS;
    header.flags |= (step->interrupted ? LOG_INTERRUPTED : 0) | (step->survivors ? LOG_SURVIVORS : 0);
    if (log_has(log, LOG_CLOSED)) header.flags |= LOG_INTERRUPTED;
    return finish_excerpt(excerpt, header);
}

void retire_events(struct log *log, const struct step *step) {
    struct slice slice = begin_slice(log, step);
    bool has_started = false;
    for (struct event *event; (event = next_own_event(&slice));) {
        /* Enclosing steps still see the program start, and what it printed to files that may be theirs. */
        bool stays = event->op == OP_OUTPUT || event->op == OP_FD_WRITE || (event->op == OP_START && !has_started) ||
                     (event->op == OP_STEP && event->inode == step->id);
        has_started |= event->op == OP_START;
        if (!stays) event->state = EVENT_RETIRED;
    }
}
