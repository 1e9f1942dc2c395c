/* Compacts a log over and over while several processes append to it. No event may be lost, changed or reordered. */
#include <sched.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"
#include "tracer/compact.h"

#define WRITERS 6
#define EVENTS_OF_EACH 60000
#define ONE_KEPT_IN 50
#define LATE_ERROR 7

static struct log shared;
static char text[600];

static size_t length_of(uint64_t number) { return number * 37 % sizeof text; }

static struct event *append(int writer, uint64_t number, uint8_t state) {
    struct event event = {.op = OP_READ, .state = state, .pid = writer, .device = number};
    event.error = state == EVENT_PENDING ? 0 : LATE_ERROR;
    return log_append(&shared, event, &(struct piece){text, length_of(number)}, 1);
}

/* Some events stay pending while others follow. Some room is never filled, as if its writer had been killed. */
static void write_events(int writer) {
    struct event *pending = NULL;
    for (uint64_t number = 0; number < EVENTS_OF_EACH; number++) {
        if (number % 700 == 0) {
            log_resolve(pending, LATE_ERROR);
            pending = append(writer, number, EVENT_PENDING);
            sched_yield();
        } else append(writer, number, EVENT_DONE);
        if (number % 20000 == 1) __atomic_fetch_add(&shared.header->head, 48, __ATOMIC_ACQ_REL);
    }
    log_resolve(pending, LATE_ERROR);
}

static void retire_most(uint64_t first) {
    struct walk walk = begin_walk(&shared, first);
    for (struct event *event; (event = next_event(&walk));)
        if (event->device % ONE_KEPT_IN) event->state = EVENT_RETIRED;
}

static uint64_t head(void) { return __atomic_load_n(&shared.header->head, __ATOMIC_ACQUIRE); }

static uint64_t compact(uint64_t first, uint64_t end) {
    return compact_stretch((struct walk){log_window(&shared, end), first, end});
}

/* A walk that begins at the boundary must find the same events as before. Others may have been written since. */
static uint64_t count_kept(uint64_t first, uint64_t end) {
    struct walk walk = {log_window(&shared, end), first, end};
    uint64_t count = 0;
    for (const struct event *event; (event = next_event(&walk));) count += event->state != EVENT_RETIRED;
    return count;
}

static void check_events(void) {
    uint64_t expected[WRITERS] = {0};
    struct walk walk = begin_walk(&shared, LOG_FIRST_EVENT);
    for (const struct event *event; (event = next_event(&walk)); expected[event->pid] += ONE_KEPT_IN) {
        uint64_t number = expected[event->pid];
        CHECK(event->device == number, "writer %d: found %lu, not %lu", event->pid, event->device, number);
        CHECK(event->state == EVENT_DONE && event->error == LATE_ERROR, "event %lu", number);
        CHECK(event->length == length_of(number) && !memcmp(event + 1, text, event->length), "event %lu", number);
    }
    for (int writer = 0; writer < WRITERS; writer++) CHECK(expected[writer] == EVENTS_OF_EACH, "writer %d", writer);
}

int main(void) {
    struct log_header header = {LOG_MAGIC, LOG_VERSION, .capacity = 1UL << 32, .head = LOG_FIRST_EVENT};
    int fd = memfd_create("log", 0);
    CHECK(!ftruncate(fd, (off_t)header.capacity) && write(fd, &header, sizeof header) > 0 && log_map(&shared, fd),
          "log");
    for (size_t i = 0; i < sizeof text; i++) text[i] = (char)(i / 16 % 2 ? i : 0);
    for (int writer = 0; writer < WRITERS; writer++) {
        if (fork()) continue;
        write_events(writer);
        _exit(0);
    }

    for (int running = WRITERS, status; running;) {
        uint64_t boundary = head();
        retire_most(LOG_FIRST_EVENT);
        uint64_t end = head(), count = count_kept(boundary, end);
        compact(LOG_FIRST_EVENT, boundary);
        compact(boundary, end);
        CHECK(count_kept(boundary, end) >= count, "events moved across %lu", boundary);
        if (waitpid(-1, &status, WNOHANG) <= 0) continue;
        CHECK(status == 0, "a writer ended with %d", status);
        running--;
    }
    retire_most(LOG_FIRST_EVENT);
    uint64_t kept = compact(LOG_FIRST_EVENT, head());
    check_events();
    struct stat status;
    CHECK(!fstat(fd, &status) && (uint64_t)status.st_blocks * 512 < 2 * kept, "%ld blocks for %lu bytes",
          status.st_blocks, kept);
}
