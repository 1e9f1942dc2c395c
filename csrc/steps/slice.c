/* A step's events among those of the whole build. */
#include "shared/cleanup.h"
#include "steps.h"
#include "tracer/compact.h"

#define PID_LIMIT (1 << 22)

/* A bit for each pid that belongs to the step. It is static, so that a helper needs no memory that may be refused. */
static uint8_t members[PID_LIMIT / 8];
static uint32_t lowest_member = PID_LIMIT, highest_member;

static bool is_member(uint32_t pid) { return pid < PID_LIMIT && members[pid / 8] >> pid % 8 & 1; }

static void set_member(uint32_t pid, bool member) {
    if (pid >= PID_LIMIT) return;
    if (pid < lowest_member) lowest_member = pid;
    if (pid > highest_member) highest_member = pid;
    members[pid / 8] = (uint8_t)((members[pid / 8] & ~(1 << pid % 8)) | member << pid % 8);
}

static struct walk begin_slice(struct log *log, const struct step *step) {
    struct walk walk = begin_walk(log, step->id);
    if (!walk.start) _exit(EXIT_FAILURE);
    /* Pages that stay untouched cost nothing. */
    for (uint32_t byte = lowest_member / 8; byte <= highest_member / 8; byte++) members[byte] = 0;
    set_member((uint32_t)step->leader, true);
    return walk;
}

static struct event *next_own_event(struct walk *slice) {
    for (struct event *event; (event = next_event(slice));) {
        if (event->op == OP_FORK) set_member((uint32_t)event->pid, is_member(event->mode));
        if (is_member((uint32_t)event->pid)) return event;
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
    struct walk slice = begin_slice(log, step);
    for (const struct event *event; (event = next_own_event(&slice));)
        if (event->state != EVENT_RETIRED || event->op == OP_FORK) fwrite(event, event->size, 1, excerpt);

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

/* The operation changes last, since the log may be read at any moment once the build has ended. */
static void mark_skipped(struct event *first, const char *end) {
    if (!first) return;
    first->inode = (uint64_t)(end - (char *)first) - first->size;
    __atomic_store_n(&first->op, OP_SKIP, __ATOMIC_RELEASE);
}

/* Others may have used such a folder while the step ran, so enclosing steps must learn of it in time. */
static bool makes_kept_folder(const struct event *event, const struct message *reply) {
    if (event->op != OP_MKDIR || event->error) return false;
    const char *spelled = (const char *)(event + 1) + 2 * sizeof(struct file_state);
    for (const char *kept = NULL; (kept = next_field(reply, FIELD_KEPT_FOLDER, kept));)
        if (!strcmp(kept, spelled + strlen(spelled) + 1)) return true;
    return false;
}

void retire_events(struct log *log, const struct step *step, const struct message *reply) {
    struct walk slice = begin_slice(log, step);
    bool has_started = false;
    struct event *first_skipped = NULL;
    const char *end = NULL;
    for (struct event *event; (event = next_own_event(&slice));) {
        /* Enclosing steps still see the program start, and what it printed to files that may be theirs. */
        bool stays = event->op == OP_OUTPUT || event->op == OP_FD_WRITE || (event->op == OP_START && !has_started) ||
                     (event->op == OP_STEP && event->inode == step->id) || makes_kept_folder(event, reply);
        has_started |= event->op == OP_START;
        /* A survivor will yet write to its pending event, which must not be moved or freed until then. */
        if (stays || event->state == EVENT_PENDING) continue;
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
