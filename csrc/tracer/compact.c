/* A writer touches only the room that it has reserved, and never again once it has stored EVENT_DONE. So an event that
 * is done or retired may move. Zeros, unwritten events and pending ones may still be written to, so they stay where
 * they are, and the gap before them is closed with an OP_SKIP. */
#include "compact.h"

#include <sys/mman.h>
#include <unistd.h>

/* A gap is made of whole events, so it has room for one. Walks jump over it, since to read a hole would fill it. */
static void close_gap(char *start, uint64_t first, uint64_t end) {
    if (first == end) return;
    struct event skip = {
        .size = sizeof skip, .op = OP_SKIP, .state = EVENT_RETIRED, .inode = end - first - sizeof skip};
    memcpy(start + first, &skip, sizeof skip);
    uint64_t page_mask = (uint64_t)getpagesize() - 1;
    first = (first + sizeof skip + page_mask) & ~page_mask;
    end &= ~page_mask;
    if (first < end) madvise(start + first, end - first, MADV_REMOVE);
}

uint64_t compact_stretch(struct walk stretch) {
    uint64_t kept = 0, gap = stretch.offset;
    while (stretch.offset < stretch.end) {
        uint64_t offset = stretch.offset;
        skip_zeros(&stretch);
        if (stretch.offset != offset) {
            close_gap(stretch.start, gap, offset);
            gap = stretch.offset;
            continue;
        }
        struct event *event = (struct event *)(stretch.start + offset);
        uint8_t state = __atomic_load_n(&event->state, __ATOMIC_ACQUIRE);
        uint32_t size = event->size;
        stretch.offset += size;
        if (state == EVENT_RETIRED && !is_read_when_retired(event)) {
            if (event->op == OP_SKIP) stretch.offset += event->inode;
            continue;
        }
        if (state == EVENT_UNWRITTEN || state == EVENT_PENDING) {
            close_gap(stretch.start, gap, offset);
            gap = offset;
        }
        if (gap != offset) memmove(stretch.start + gap, event, size);
        gap += size;
        kept += size;
    }
    close_gap(stretch.start, gap, stretch.end);
    return kept;
}
