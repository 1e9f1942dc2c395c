/* Attempts to lock a file, with flock or fcntl. */
#include <sys/file.h>

#include "decoders.h"
#include "text.h"

/* Decodes a request for a lock. False if the call releases a lock, or is malformed. */
static bool read_request(struct tracee *tracee, const struct call *call, bool *is_exclusive, bool *waits) {
    int command = (int)argument(call, 2);
    if (call->row->number == SYS_flock) {
        *is_exclusive = command & LOCK_EX;
        *waits = !(command & LOCK_NB);
        return command & (LOCK_SH | LOCK_EX);
    }
    struct flock lock;
    if (!tracee_read(tracee, argument(call, 3), &lock.l_type, sizeof lock.l_type)) return false;
    *is_exclusive = lock.l_type == F_WRLCK;
    *waits = command == F_SETLKW || command == F_OFD_SETLKW;
    return lock.l_type != F_UNLCK;
}

bool enter_lock(struct tracee *tracee, struct call *call) {
    bool is_exclusive, waits;
    struct stat status;
    if (!read_request(tracee, call, &is_exclusive, &waits) ||
        tracee_stat(tracee, (struct name){descriptor_argument(call, call->row->fd), ""}, false, &status))
        return false;
    call->file = (struct event){.op = OP_LOCK, .pid = tracee->pid};
    call->file.flags = (is_exclusive ? EVENT_EXCLUSIVE : 0) | (waits ? EVENT_WAITS : 0);
    identify(&call->file, &status);
    /* A call that may block must run at its own place, where a thread can be cancelled. So its result is not seen. */
    if (waits) exit_lock(tracee, call, 0);
    return !waits;
}

void exit_lock(struct tracee *tracee, struct call *call, long result) {
    struct event event = call->file;
    event.error = error_of(result);
    uint64_t attempt = hash_word(OP_LOCK, (uint64_t)event.error << 16 | event.flags);
    if (tracee_repeats(tracee, hash_word(hash_word(attempt, event.device), event.inode))) return;
    const char *path = tracee_descriptor_path(tracee, descriptor_argument(call, call->row->fd)) ?: "";
    log_append(tracee->log, event, &TEXT(path), 1);
}
