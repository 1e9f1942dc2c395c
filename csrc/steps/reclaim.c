/* When, and how far, a build's log is compacted.
 *
 * Only the supervisor compacts. It also starts or admits each reader of the log, so no lock is needed:
 * - The helper at a step's end reads, and retires, from the step's id on. A nested launcher reads from where it joined.
 *   Nothing moves beyond the lowest such offset.
 * - A step that has yet to end will be read from its id on. No event moves across that offset.
 * - Python reads the whole log only once the supervisor has closed it, or has died, which marks it as incomplete. */
#include <stdlib.h>

#include "steps.h"
#include "tracer/compact.h"

/* A pass goes through all that remains. It waits for growth in proportion, so that the total work is linear. */
#define LEAST_GROWTH (256 << 10)
#define KEPT_PER_GROWTH 4

/* A helper that is reading the log. It may outlive the task that it was started for. */
struct reader {
    struct reader *next;
    pid_t helper;
    uint64_t first;
};

static struct reader *readers;

void note_reader(pid_t helper, uint64_t first) {
    struct reader *reader = malloc(sizeof *reader);
    if (!reader) abort();
    *reader = (struct reader){readers, helper, first};
    readers = reader;
}

static bool forget_reader(pid_t helper) {
    struct reader **link = &readers;
    while (*link && (*link)->helper != helper) link = &(*link)->next;
    struct reader *reader = *link;
    if (!reader) return false;
    *link = reader->next;
    free(reader);
    return true;
}

static void stop_at_launcher(struct task *task, void *context) {
    uint64_t *end = context;
    if (task->joined_log_at && task->joined_log_at < *end) *end = task->joined_log_at;
}

/* The offsets at which a pass must leave the start of an event. */
struct boundaries {
    uint64_t *offsets;
    size_t count;
};

static void add_boundaries(struct task *task, void *context) {
    struct boundaries *boundaries = context;
    for (const struct step *step = unfinished_step_of(task); step; step = open_step_of(step->parent)) {
        if (boundaries->offsets) boundaries->offsets[boundaries->count] = step->id;
        boundaries->count++;
    }
}

static int compare_offsets(const void *a, const void *b) {
    return (*(const uint64_t *)a > *(const uint64_t *)b) - (*(const uint64_t *)a < *(const uint64_t *)b);
}

void reclaim_log(struct log *log, pid_t ended_helper) {
    static uint64_t next_pass = LOG_FIRST_EVENT + LEAST_GROWTH;
    if (!forget_reader(ended_helper) || log_has(log, LOG_CLOSED)) return;
    struct walk walk = begin_walk(log, LOG_FIRST_EVENT);
    for (const struct reader *reader = readers; reader; reader = reader->next)
        if (reader->first < walk.end) walk.end = reader->first;
    if (walk.end >= next_pass) each_task(stop_at_launcher, &walk.end);
    if (walk.end < next_pass) return;

    struct boundaries counted = {0};
    each_task(add_boundaries, &counted);
    struct boundaries found = {malloc((counted.count + 1) * sizeof *found.offsets), 0};
    if (!found.offsets) return;
    each_task(add_boundaries, &found);
    found.offsets[found.count++] = walk.end;
    qsort(found.offsets, found.count, sizeof *found.offsets, compare_offsets);

    uint64_t kept = 0;
    for (const uint64_t *boundary = found.offsets; walk.offset < walk.end; walk.offset = *boundary++)
        kept += compact_stretch((struct walk){walk.start, walk.offset, *boundary});
    free(found.offsets);
    next_pass = walk.end + LEAST_GROWTH + kept / KEPT_PER_GROWTH;
}
