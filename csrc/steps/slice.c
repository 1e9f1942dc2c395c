#include "slice.h"

#include "shared/cleanup.h"

#define PID_LIMIT (1 << 22)

/* A bit for each pid. Only the part that was used is cleared for the next slice. */
static uint8_t members[PID_LIMIT / 8];
static uint32_t first_used = sizeof members, end_of_used;

static bool is_member(uint32_t pid) { return pid < PID_LIMIT && members[pid / 8] >> pid % 8 & 1; }

static void set_member(uint32_t pid, bool member) {
    if (pid >= PID_LIMIT) return;
    if (pid / 8 < first_used) first_used = pid / 8;
    if (pid / 8 >= end_of_used) end_of_used = pid / 8 + 1;
    members[pid / 8] = (uint8_t)((members[pid / 8] & ~(1 << pid % 8)) | member << pid % 8);
}

struct slice begin_slice(struct log *log, const struct step *step) {
    struct walk walk = begin_walk(log, step->id);
    if (!walk.start) _exit(EXIT_FAILURE);
    if (end_of_used) memset(members + first_used, 0, end_of_used - first_used);
    first_used = sizeof members;
    end_of_used = 0;
    set_member((uint32_t)step->leader, true);
    return (struct slice){walk, step->id};
}

static bool ends_slice(const struct slice *slice, const struct event *event) {
    return event->op == OP_STEP && event->inode == slice->id;
}

struct event *next_own_event(struct slice *slice) {
    for (struct event *event; (event = next_event(&slice->walk));) {
        if (ends_slice(slice, event)) slice->walk.end = slice->walk.offset;
        if (event->op == OP_FORK) set_member((uint32_t)event->pid, is_member(event->mode));
        if (is_member((uint32_t)event->pid)) return event;
    }
    return NULL;
}

static bool is_read_when_retired(const struct event *event) { return event->op == OP_FORK || event->op == OP_STEP; }

/* An inner step that was postponed has its text further on in the log, where the excerpt does not reach. */
static void copy_event(const struct slice *slice, const struct event *event, FILE *excerpt) {
    uint64_t elsewhere = event->op == OP_STEP ? __atomic_load_n(&event->device, __ATOMIC_ACQUIRE) : 0;
    const struct event *body =
        elsewhere && elsewhere < slice->walk.end ? (void *)(slice->walk.start + elsewhere) : event;
    struct event head = *event;
    head.size = body->size;
    head.length = body->length;
    if (event->op == OP_STEP) head.device = 0;
    fwrite(&head, sizeof head, 1, excerpt);
    fwrite(body + 1, body->size - sizeof head, 1, excerpt);
}

int slice_step(struct log *log, const struct step *step, struct event **placeholder) {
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
    for (struct event *event; (event = next_own_event(&slice));) {
        if (ends_slice(&slice, event)) *placeholder = event;
        else if (event->state != EVENT_RETIRED || is_read_when_retired(event)) copy_event(&slice, event, excerpt);
    }

    struct log_header header = *log->header;
    header.started_ns = step->started_ns;
    header.ended_ns = step->ended_ns;
    header.root = step->leader;
    header.status = step->status;
    header.flags &= LOG_LOST | LOG_STEPS;
    header.flags |= (step->interrupted ? LOG_INTERRUPTED : 0) | (step->survivors ? LOG_SURVIVORS : 0);
    if (log_has(log, LOG_CLOSED)) header.flags |= LOG_INTERRUPTED;
    return finish_excerpt(excerpt, header);
}

/* The operation changes last, since the log may be read at any moment once the build has ended. */
static void mark_skipped(struct event *first, const char *end) {
    if (!first) return;
    first->inode = (uint64_t)(end - (char *)first) - first->size;
    __atomic_store_n(&first->op, OP_SKIP, __ATOMIC_RELEASE);
}

void retire_events(struct log *log, const struct step *step) {
    struct slice slice = begin_slice(log, step);
    bool has_started = false;
    struct event *first_skipped = NULL;
    const char *end = NULL;
    for (struct event *event; (event = next_own_event(&slice));) {
        /* Enclosing steps still see the program start, and what it printed to files that may be theirs. */
        bool stays = event->op == OP_OUTPUT || event->op == OP_FD_WRITE || (event->op == OP_START && !has_started) ||
                     ends_slice(&slice, event);
        has_started |= event->op == OP_START;
        if (stays) continue;
        event->state = EVENT_RETIRED;
        if (is_read_when_retired(event)) continue;
        if ((char *)event != end) {
            mark_skipped(first_skipped, end);
            first_skipped = event;
        }
        end = (char *)event + event->size;
    }
    mark_skipped(first_skipped, end);
}
