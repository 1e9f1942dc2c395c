#include "walk.h"

#include <sys/mman.h>
#include <unistd.h>

struct walk begin_walk(struct log *log, uint64_t first) {
    uint64_t end = __atomic_load_n(&log->header->head, __ATOMIC_ACQUIRE);
    char *start = end <= log->header->capacity ? log_window(log, end) : NULL;
    return (struct walk){start, first, start ? end : first};
}

static uint64_t first_nonzero(const struct walk *walk, uint64_t end) {
    uint64_t offset = walk->offset;
    while (offset < end && !__atomic_load_n((uint64_t *)(walk->start + offset), __ATOMIC_ACQUIRE))
        offset += sizeof(uint64_t);
    return offset;
}

/* If the writer begins to fill its room meanwhile, we must not land inside. */
void skip_zeros(struct walk *walk) {
    uint64_t found = walk->end;
    for (uint64_t earlier; (earlier = first_nonzero(walk, found)) < found;) found = earlier;
    walk->offset = found;
}

struct event *next_event(struct walk *walk) {
    for (skip_zeros(walk); walk->offset < walk->end; skip_zeros(walk)) {
        struct event *event = (struct event *)(walk->start + walk->offset);
        walk->offset += event->size;
        if (__atomic_load_n(&event->state, __ATOMIC_ACQUIRE) == EVENT_UNWRITTEN) continue;
        if (__atomic_load_n(&event->op, __ATOMIC_ACQUIRE) != OP_SKIP) return event;
        walk->offset += event->inode;
    }
    return NULL;
}

FILE *begin_excerpt(void) {
    FILE *excerpt = fdopen(memfd_create("xtrace-log", MFD_CLOEXEC), "w");
    static char buffer[64 << 10];
    if (excerpt) setvbuf(excerpt, buffer, _IOFBF, sizeof buffer);
    return excerpt && !fseek(excerpt, sizeof(struct log_header), SEEK_SET) ? excerpt : NULL;
}

int finish_excerpt(FILE *excerpt, struct log_header header) {
    header.first = sizeof header;
    header.end = (uint64_t)ftell(excerpt);
    header.flags |= LOG_NESTED;
    bool is_whole =
        !fflush(excerpt) && !ferror(excerpt) && pwrite(fileno(excerpt), &header, sizeof header, 0) == sizeof header;
    int fd = is_whole ? fcntl(fileno(excerpt), F_DUPFD_CLOEXEC, 3) : -1;
    fclose(excerpt);
    return fd;
}
