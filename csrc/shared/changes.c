/* Calls that change files. Each is logged before it happens, with what it is about to replace. */
#include "decoders.h"
#include "place.h"

#define RENAME_FLAG_NOREPLACE 1
#define RENAME_FLAG_EXCHANGE 2
#define OPERAND_PIECES (SPELLING_PIECES + 5)

struct operand {
    struct name name;
    bool nofollow;
};

static bool describe_operand(struct tracee *tracee, struct operand operand, struct file_state *state,
                             struct piece out[OPERAND_PIECES]) {
    if (!spell_absolute(tracee, operand.name, out)) return false;
    struct place place = find_place(tracee, operand.name, operand.nofollow);
    *state = place.state;
    struct piece rest[] = {SEPARATOR, TEXT(place.real), SEPARATOR, TEXT(place.link), SEPARATOR};
    memcpy(out + SPELLING_PIECES, rest, sizeof rest);
    return true;
}

/* Logs a change. The strings are the target's path, real path and link; the same for the source, if any; and the
 * text. */
static struct event *log_change(struct tracee *tracee, struct event event, struct operand target,
                                const struct operand *source, const char *text) {
    struct file_state states[2] = {0};
    struct piece pieces[2 * OPERAND_PIECES + 2] = {{states, sizeof states}}, *next = pieces + 1;
    if (!describe_operand(tracee, target, &states[0], next)) return NULL;
    next += OPERAND_PIECES;
    if (source) {
        if (!describe_operand(tracee, *source, &states[1], next)) return NULL;
        next += OPERAND_PIECES;
    }
    *next++ = TEXT(text);

    const struct file_state *moved = &states[source ? 1 : 0];
    if (moved->mode && !moved->links) event.flags |= EVENT_UNLINKED;
    if (!*target.name.path) event.flags |= EVENT_BY_DESCRIPTOR;
    if (target.nofollow) event.flags |= EVENT_NOFOLLOW;
    event.pid = tracee->pid;
    event.state = EVENT_PENDING;
    return log_append(tracee->log, event, pieces, (size_t)(next - pieces));
}

/* The name that a call is given. Its path is NULL if the kernel will refuse it. */
static struct name name_before_call(struct tracee *tracee, const struct call *call, uint8_t fd, uint8_t path,
                                    bool may_be_empty) {
    struct name name = {descriptor_argument(call, fd), ""};
    uint64_t address = argument(call, path);
    if (address) name.path = tracee_string(tracee, address);
    bool means_descriptor = !path || may_be_empty || (!address && call->row->op == OP_UTIME && name.fd >= 0);
    if (name.path && !*name.path && !means_descriptor) name.path = NULL;
    return name;
}

bool open_changes(int open_flags) {
    if (open_flags & O_PATH || (open_flags & O_TMPFILE) == O_TMPFILE) return false;
    return open_flags & (O_WRONLY | O_RDWR | O_CREAT | O_TRUNC);
}

static uint64_t mode_before(const struct event *change) { return ((const struct file_state *)(change + 1))->mode; }

void enter_open_for_writing(struct tracee *tracee, struct call *call) {
    int flags = call->open_flags;
    bool exclusive = flags & O_CREAT && flags & O_EXCL;
    struct operand target = {name_before_call(tracee, call, call->row->fd, call->row->path, false),
                             exclusive || flags & O_NOFOLLOW};
    if (!target.name.path) return;
    struct event event = {.op = OP_WRITE, .mode = call->creation_mode};
    if (flags & O_CREAT) event.flags |= EVENT_CREATE;
    if (exclusive) event.flags |= EVENT_EXCLUSIVE;
    if (flags & O_TRUNC) event.flags |= EVENT_TRUNCATE;
    if (flags & O_APPEND) event.flags |= EVENT_APPEND;
    if ((flags & O_ACCMODE) != O_WRONLY) event.flags |= EVENT_READABLE;
    if ((flags & O_ACCMODE) == O_RDONLY) event.flags |= EVENT_READ_ONLY;
    call->pending = log_change(tracee, event, target, NULL, "");
    /* The umask is not traced, since the toolchain sets it all the time just to read it. Reading it takes a descriptor,
     * and after the call there may be none left. */
    if (call->pending && flags & O_CREAT && S_ISREG(mode_before(call->pending)))
        call->pending->mode &= ~tracee_umask(tracee);
}

static uint16_t time_flags(struct tracee *tracee, const struct call *call) {
    uint64_t address = argument(call, call->row->data);
    struct timespec times[2];
    if (!address) return EVENT_NOW;
    if (call->row->number != SYS_utimensat || !tracee_read(tracee, address, times, sizeof times)) return 0;
    return times[1].tv_nsec == UTIME_NOW ? EVENT_NOW : times[1].tv_nsec == UTIME_OMIT ? EVENT_KEEPS_MTIME : 0;
}

void enter_change(struct tracee *tracee, struct call *call) {
    const struct syscall_row *row = call->row;
    uint64_t flags = argument(call, row->flags);
    struct event event = {.op = row->op};
    if (row->op == OP_UNLINK && flags & AT_REMOVEDIR) event.op = OP_RMDIR;
    if (row->op == OP_UTIME) event.flags = time_flags(tracee, call);
    if (row->op == OP_WRITE && !argument(call, 2)) event.flags = EVENT_TRUNCATE;
    if (row->op == OP_RENAME && flags & RENAME_FLAG_NOREPLACE) event.flags = EVENT_EXCLUSIVE;
    if (row->op == OP_RENAME && flags & RENAME_FLAG_EXCHANGE) event.flags = EVENT_EXCHANGE;

    bool may_be_empty = flags & AT_EMPTY_PATH;
    struct operand source = {.nofollow = !(flags & AT_SYMLINK_FOLLOW)};
    struct operand target = {name_before_call(tracee, call, row->fd, row->path, may_be_empty && !row->source),
                             call_is_nofollow(call)};
    if (row->source) source.name = name_before_call(tracee, call, row->source_fd, row->source, may_be_empty);
    const char *text = row->text ? tracee_string(tracee, argument(call, row->text)) : "";
    if (target.name.path && text && (!row->source || source.name.path))
        call->pending = log_change(tracee, event, target, row->source ? &source : NULL, text);
}

void exit_change(struct tracee *tracee, struct call *call, long result) {
    if (!call->pending) return;
    bool merely_opened = call->pending->op == OP_WRITE && mode_before(call->pending);
    if (!failed(result) && !merely_opened) log_advance_epoch(tracee->log);
    bool created = !failed(result) && !merely_opened && call->pending->flags & EVENT_CREATE;
    struct stat status;
    if (created && !tracee_stat(tracee, (struct name){(int)result, ""}, false, &status))
        call->pending->mode = status.st_mode & 07777;
    log_resolve(call->pending, error_of(result) > EHWPOISON ? EINTR : error_of(result));
}
