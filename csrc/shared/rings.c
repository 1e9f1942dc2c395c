/* io_uring, whose requests lie in memory where no filter sees them.
 *
 * libuv gives each event loop a ring just to batch epoll_ctl, so CMake and node would never be cached. A ring of that
 * shape is let pass for as long as it holds nothing else. */
#include "decoders.h"
#include "text.h"

#define EVENT_LOOP_ENTRIES 256
#define SETUP_NO_SQARRAY (1U << 16)
#define REQUESTS_OFFSET 0x10000000
#define REQUEST_SIZE 64
#define ALL_REQUESTS_SIZE (EVENT_LOOP_ENTRIES * REQUEST_SIZE)
#define OPCODE_UNUSED 0
#define OPCODE_EPOLL_CTL 29
#define LINE_LIMIT 128

/* Whether a ring has an event loop's shape. Other flags let the kernel take requests with no call at all, or from other
 * memory. */
static bool is_like_an_event_loops(struct tracee *tracee, const struct call *call) {
    struct {
        uint32_t requests, completions, flags;
    } parameters;
    return (uint32_t)argument(call, 1) == EVENT_LOOP_ENTRIES &&
           tracee_read(tracee, argument(call, 2), &parameters, sizeof parameters) &&
           !(parameters.flags & ~SETUP_NO_SQARRAY);
}

/* Parses a number, and also steps over the character that ends it. */
static uint64_t take_number(const char **text, unsigned base) {
    uint64_t number = 0;
    for (char c; (c = **text) && (++*text, (c >= '0' && c <= '9') || (c >= 'a' && c <= 'f'));)
        number = number * base + (uint64_t)(c <= '9' ? c - '0' : c - 'a' + 10);
    return number;
}

/* The address of the ring's requests, if this line of /proc/PID/maps is theirs, and otherwise 0. */
static uint64_t requests_in_line(const char *line, uint64_t inode) {
    if (!ends_with(line, "[io_uring]")) return 0;
    uint64_t start = take_number(&line, 16), size = take_number(&line, 16) - start;
    if (!(line = after_prefix(line, "rw-s ")) || take_number(&line, 16) != REQUESTS_OFFSET) return 0;
    while (*line && *line++ != ' ') {}
    return size == ALL_REQUESTS_SIZE && take_number(&line, 10) == inode ? start : 0;
}

static bool only_polls(struct tracee *tracee, uint64_t address) {
    char *requests = tracee->scratch;
    if (!tracee_read(tracee, address, requests, ALL_REQUESTS_SIZE)) return false;
    for (size_t at = 0; at < ALL_REQUESTS_SIZE; at += REQUEST_SIZE)
        if (requests[at] != OPCODE_UNUSED && requests[at] != OPCODE_EPOLL_CTL) return false;
    return true;
}

static bool submits_only_polls(struct tracee *tracee, int ring) {
    struct stat status;
    if (tracee_stat(tracee, (struct name){ring, ""}, false, &status)) return false;
    long maps = tracee_open_process_file(tracee, "maps");
    if (failed(maps)) return false;
    char line[LINE_LIMIT], *chunk = tracee->scratch;
    size_t length = 0;
    uint64_t requests = 0;
    for (long size; !requests && (size = sys(SYS_read, maps, chunk, PATH_MAX)) > 0;)
        for (long i = 0; i < size && !requests; i++) {
            if (chunk[i] != '\n' && length < sizeof line - 1) line[length++] = chunk[i];
            if (chunk[i] != '\n') continue;
            line[length] = 0;
            length = 0;
            requests = requests_in_line(line, status.st_ino);
        }
    sys(SYS_close, maps);
    return requests && only_polls(tracee, requests);
}

bool enter_ring(struct tracee *tracee, const struct call *call) {
    if (call->row->number == __NR_io_uring_setup) return !is_like_an_event_loops(tracee, call);
    /* The call may never return, and its requests would still be carried out. */
    if ((uint32_t)argument(call, 2) && !submits_only_polls(tracee, descriptor_argument(call, 1)))
        note_opaque(tracee, call);
    return false;
}
