#include "log.h"

#include <sys/mman.h>

#define FIRST_WINDOW_BITS 21
#define WINDOW_BITS_MASK ((uintptr_t)63)

bool log_map(struct log *log, int fd) {
    struct log_header header = {0};
    if (sys(SYS_pread64, fd, &header, sizeof header, 0) != sizeof header) return false;
    if (memcmp(header.magic, LOG_MAGIC, sizeof header.magic) || header.version != LOG_VERSION) return false;
    long address = sys(SYS_mmap, 0, 1UL << FIRST_WINDOW_BITS, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (failed(address)) return false;
    *log = (struct log){(struct log_header *)address, (uintptr_t)address | FIRST_WINDOW_BITS};
    return true;
}

/* Widens the mapping if need be. Narrower mappings stay, since other threads may be writing there. */
char *log_window(struct log *log, uint64_t end) {
    uintptr_t window = __atomic_load_n(&log->window, __ATOMIC_ACQUIRE);
    unsigned bits = window & WINDOW_BITS_MASK;
    if (end <= 1UL << bits) return (char *)(window & ~WINDOW_BITS_MASK);
    while (end > 1UL << bits) bits++;
    /* An old size of zero maps the same file again, which needs no descriptor. */
    long wider = sys(SYS_mremap, log->header, 0, 1UL << bits, MREMAP_MAYMOVE);
    if (failed(wider)) return NULL;
    __atomic_store_n(&log->window, (uintptr_t)wider | bits, __ATOMIC_RELEASE);
    return (char *)wider;
}

struct event *log_append(struct log *log, struct event event, const struct piece *pieces, size_t count) {
    if (log_has(log, LOG_CLOSED)) return NULL;
    size_t length = 0;
    for (size_t i = 0; i < count; i++) length += pieces[i].size;
    event.length = (uint32_t)length;
    event.size = (uint32_t)(sizeof event + length + 7) & ~7U;

    uint64_t offset = __atomic_fetch_add(&log->header->head, event.size, __ATOMIC_ACQ_REL);
    char *start = offset + event.size <= log->header->capacity ? log_window(log, offset + event.size) : NULL;
    if (!start) {
        log_set(log, LOG_LOST);
        return NULL;
    }

    /* The size goes first and the state last. A killed writer then leaves zeros, or an event that can be skipped. */
    struct event *place = (struct event *)(start + offset);
    uint8_t state = event.state == EVENT_PENDING ? EVENT_PENDING : EVENT_DONE;
    event.state = EVENT_UNWRITTEN;
    __atomic_store_n(&place->size, event.size, __ATOMIC_RELAXED);
    __atomic_thread_fence(__ATOMIC_RELEASE);
    *place = event;
    char *out = (char *)(place + 1);
    for (size_t i = 0; i < count; out += pieces[i++].size) memcpy(out, pieces[i].data, pieces[i].size);
    __atomic_store_n(&place->state, state, __ATOMIC_RELEASE);
    return place;
}

void log_text(struct log *log, enum op op, int pid, const char *text) {
    log_append(log, (struct event){.op = op, .pid = pid}, &TEXT(text), 1);
}

void log_incomplete(struct log *log, int pid, const char *reason, const char *detail) {
    struct piece pieces[] = {TEXT(reason), TEXT(detail)};
    log_append(log, (struct event){.op = OP_INCOMPLETE, .pid = pid}, pieces, COUNT(pieces));
}

void log_unseen_launcher(struct log *log, int pid, const char *reason) {
    log_append(log, (struct event){.op = OP_INCOMPLETE, .flags = EVENT_FOR_LAUNCHER, .pid = pid}, &TEXT(reason), 1);
}

void log_resolve(struct event *pending, int error) {
    if (!pending) return;
    pending->error = error;
    __atomic_store_n(&pending->state, EVENT_DONE, __ATOMIC_RELEASE);
}
