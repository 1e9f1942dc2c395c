/* Use of descriptors that may be inherited.
 *
 * Only a few numbers are watched: those that the command inherited, the standard three, and those where shells park
 * them. An inherited file is either still at one of these, where its use is seen, or was seen escaping. */
#include <sys/mman.h>
#include <unistd.h>

#include "decoders.h"
#include "text.h"

static void log_use(struct subject *subject, enum op op, int fd) {
    struct stat status;
    if (!log_watches(subject->log, fd) || subject_stat(subject, (struct name){fd, ""}, false, &status)) return;
    if (subject_repeats(subject, hash_word(hash_word(op, status.st_dev), status.st_ino))) return;
    struct event event = {.op = op, .pid = subject->pid};
    identify(&event, &status);
    log_append(subject->log, event, NULL, 0);
}

static bool moves_nothing(const struct call *call) {
    /* Runtimes ask for the position of stdin as they start. */
    if (call->row->number == SYS_lseek) return !argument(call, 2) && (int)argument(call, 3) == SEEK_CUR;
    return call->row->number == SYS_mmap && argument(call, 4) & MAP_ANONYMOUS;
}

void enter_transfer(struct subject *subject, struct call *call) {
    if (moves_nothing(call)) return;
    if (call->row->source_fd) log_use(subject, OP_FD_READ, descriptor_argument(call, call->row->source_fd));
    if (call->row->fd) log_use(subject, OP_FD_WRITE, descriptor_argument(call, call->row->fd));
}

void exit_duplicate(struct subject *subject, struct call *call, long result) {
    if (!failed(result) && !log_watches(subject->log, (int)result))
        log_use(subject, OP_FD_ESCAPE, descriptor_argument(call, call->row->source_fd));
}
