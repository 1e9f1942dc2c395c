/* Use of descriptors that may be inherited.
 *
 * Only a few numbers are watched: those that the command inherited, the standard three, and those where shells park
 * them. An inherited file is either still at one of these, where its use is seen, or was seen escaping. */
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#include "decoders.h"
#include "watched_files.h"

#define OUTPUT_PIECE_SIZE (8 * PATH_MAX)

static bool is_of_interest(struct tracee *tracee, int fd, struct event *event) {
    struct stat status;
    long result = tracee_watches(tracee, fd) ? tracee_stat(tracee, (struct name){fd, ""}, false, &status) : -EBADF;
    if ((result == -EACCES || result == -EPERM) && !tracee_repeats(tracee, (uint64_t)result))
        tracee_incomplete(tracee, "the descriptors of a process cannot be read", "");
    if (result) return false;
    *event = (struct event){.pid = tracee->pid};
    identify(event, &status);
    return fd <= 2 || !log_has(tracee->log, LOG_STEPS) ||
           watched_file(tracee->log, event->device, event->inode)->holders;
}

static void log_once(struct tracee *tracee, enum op op, struct event event) {
    event.op = op;
    if (!tracee_repeats(tracee, hash_word(hash_word(op, event.device), event.inode)))
        log_append(tracee->log, event, NULL, 0);
}

static void log_use(struct tracee *tracee, enum op op, int fd) {
    struct event event;
    if (is_of_interest(tracee, fd, &event)) log_once(tracee, op, event);
}

/* Notes which stream a write was meant for, since joined output is captured through one pipe. */
static void note_stream(struct tracee *tracee, int fd) {
    enum log_flag flag = fd == STDOUT_FILENO ? LOG_USED_STDOUT : LOG_USED_STDERR;
    if ((fd == STDOUT_FILENO || fd == STDERR_FILENO) && !log_has(tracee->log, flag)) log_set(tracee->log, flag);
}

static bool is_anonymous_mapping(const struct call *call) {
    return call->row->number == SYS_mmap && argument(call, 4) & MAP_ANONYMOUS;
}

static bool moves_nothing(const struct call *call) {
    /* Runtimes ask for the position of stdin as they start. */
    return call->row->number == SYS_lseek && !argument(call, 2) && (int)argument(call, 3) == SEEK_CUR;
}

static bool is_captured(const struct tracee *tracee, const struct call *call) {
    bool is_plain_write = call->row->number == SYS_write || call->row->number == SYS_writev;
    return is_plain_write && log_has(tracee->log, LOG_STEPS) &&
           watched_file(tracee->log, call->file.device, call->file.inode)->capturers;
}

bool enter_transfer(struct tracee *tracee, struct call *call) {
    if (is_anonymous_mapping(call)) return false;
    if (call->row->source_fd && descriptor_argument(call, call->row->source_fd) == STDIN_FILENO)
        log_set(tracee->log, LOG_USED_STDIN);
    if (moves_nothing(call)) return false;
    if (call->row->source_fd) log_use(tracee, OP_FD_READ, descriptor_argument(call, call->row->source_fd));
    if (!call->row->fd || !is_of_interest(tracee, descriptor_argument(call, call->row->fd), &call->file)) return false;
    note_stream(tracee, descriptor_argument(call, call->row->fd));
    if (is_captured(tracee, call)) return true;
    log_once(tracee, OP_FD_WRITE, call->file);
    return false;
}

static bool log_output(struct tracee *tracee, struct event event, uint64_t address, size_t size) {
    event.op = OP_OUTPUT;
    while (size) {
        struct piece piece = {tracee->scratch, size < OUTPUT_PIECE_SIZE ? size : OUTPUT_PIECE_SIZE};
        if (!tracee_read(tracee, address, tracee->scratch, piece.size)) return false;
        log_append(tracee->log, event, &piece, 1);
        address += piece.size;
        size -= piece.size;
    }
    return true;
}

static bool log_written(struct tracee *tracee, const struct call *call, size_t size) {
    uint32_t *bytes = &watched_file(tracee->log, call->file.device, call->file.inode)->bytes;
    if (*bytes + size > CAPTURE_BYTE_LIMIT) return false;
    __atomic_fetch_add(bytes, size + sizeof(struct event), __ATOMIC_RELAXED);
    if (call->row->number == SYS_write) return log_output(tracee, call->file, argument(call, 2), size);
    struct iovec part;
    for (uint64_t address = argument(call, 2); size; address += sizeof part, size -= part.iov_len) {
        if (!tracee_read(tracee, address, &part, sizeof part)) return false;
        if (part.iov_len > size) part.iov_len = size;
        if (!log_output(tracee, call->file, (uint64_t)part.iov_base, part.iov_len)) return false;
    }
    return true;
}

/* Logs a finished transfer. A bare OP_FD_WRITE tells a step that not all of its output is in the log. */
void exit_transfer(struct tracee *tracee, struct call *call, long result) {
    if (result == -EINTR || result == -EAGAIN || error_of(result) > EHWPOISON) return;
    if (failed(result) || !log_written(tracee, call, (size_t)result)) log_once(tracee, OP_FD_WRITE, call->file);
}

void exit_duplicate(struct tracee *tracee, struct call *call, long result) {
    int source = descriptor_argument(call, call->row->source_fd);
    if (failed(result) || result == source) return;
    if (source == STDIN_FILENO) log_set(tracee->log, LOG_USED_STDIN);
    if (source == STDOUT_FILENO || source == STDERR_FILENO) log_set(tracee->log, LOG_USED_STDOUT | LOG_USED_STDERR);
    if (!tracee_watches(tracee, (int)result)) log_use(tracee, OP_FD_ESCAPE, source);
}
