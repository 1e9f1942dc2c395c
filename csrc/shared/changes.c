/* Calls that change files. Each is logged before it happens, with what it is about to replace. */
#include "claims.h"
#include "decoders.h"
#include "place.h"

#define RENAME_FLAG_NOREPLACE 1
#define RENAME_FLAG_EXCHANGE 2
#define REAL_PIECE (SPELLING_PIECES + 1)
#define OPERAND_PIECES (SPELLING_PIECES + 5)

struct operand {
    struct name name;
    bool nofollow;
};

static bool describe_operand(struct subject *subject, struct operand operand, struct file_state *state,
                             struct piece out[OPERAND_PIECES]) {
    if (!spell_absolute(subject, operand.name, out)) return false;
    struct place place = find_place(subject, operand.name, operand.nofollow);
    *state = place.state;
    struct piece rest[] = {SEPARATOR, TEXT(place.real), SEPARATOR, TEXT(place.link), SEPARATOR};
    memcpy(out + SPELLING_PIECES, rest, sizeof rest);
    return true;
}

/* A folder or link may lie on a step's way without being named in its events. */
static bool disturbs_backlog(const struct log *log, enum op op, const struct file_state *state, struct piece real) {
    if (!log_has(log, LOG_BACKLOG)) return false;
    if (state->mode && (op == OP_MKDIR || (op == OP_WRITE && !S_ISREG(state->mode)))) return false;
    if (S_ISDIR(state->mode) || S_ISLNK(state->mode)) return true;
    const char *end = (const char *)real.data + real.size, *name = end;
    while (name != real.data && name[-1] != '/') name--;
    if (name == real.data) return false; /* It has no place in a folder. */
    return is_claimed(log, key_of_members(real.data, real.size - (size_t)(end - name) - 1)) ||
           is_claimed(log, key_of_name(name, (size_t)(end - name))) ||
           (state->mode && is_claimed(log, key_of_file(state->device, state->inode)));
}

/* The strings are the target's path, real path and link; the same for the source, if any; and the text. */
static void log_change(struct subject *subject, struct call *call, struct event event, struct operand target,
                       const struct operand *source, const char *text) {
    struct file_state states[2] = {0};
    struct piece pieces[2 * OPERAND_PIECES + 2] = {{states, sizeof states}}, *next = pieces + 1;
    if (!describe_operand(subject, target, &states[0], next)) return;
    call->must_wait = disturbs_backlog(subject->log, event.op, &states[0], next[REAL_PIECE]);
    next += OPERAND_PIECES;
    if (source) {
        if (!describe_operand(subject, *source, &states[1], next)) return;
        call->must_wait |= disturbs_backlog(subject->log, event.op, &states[1], next[REAL_PIECE]);
        next += OPERAND_PIECES;
    }
    if (call->must_wait) return;
    *next++ = TEXT(text);

    const struct file_state *moved = &states[source ? 1 : 0];
    if (moved->mode && !moved->links) event.flags |= EVENT_UNLINKED;
    if (!*target.name.path) event.flags |= EVENT_BY_DESCRIPTOR;
    if (target.nofollow) event.flags |= EVENT_NOFOLLOW;
    event.pid = subject->pid;
    event.state = EVENT_PENDING;
    call->pending = log_append(subject->log, event, pieces, (size_t)(next - pieces));
}

/* The path is NULL if the kernel will refuse it. */
static struct name name_before_call(struct subject *subject, const struct call *call, uint8_t fd, uint8_t path,
                                    bool may_be_empty) {
    struct name name = {descriptor_argument(call, fd), ""};
    uint64_t address = argument(call, path);
    if (address) name.path = subject_string(subject, address);
    bool means_descriptor = !path || may_be_empty || (!address && call->row->op == OP_UTIME && name.fd >= 0);
    if (name.path && !*name.path && !means_descriptor) name.path = NULL;
    return name;
}

bool open_changes(int open_flags) {
    if (open_flags & O_PATH || (open_flags & O_TMPFILE) == O_TMPFILE) return false;
    return open_flags & (O_WRONLY | O_RDWR | O_CREAT | O_TRUNC);
}

static uint64_t mode_before(const struct event *change) { return ((const struct file_state *)(change + 1))->mode; }

void enter_open_for_writing(struct subject *subject, struct call *call) {
    int flags = call->open_flags;
    bool exclusive = flags & O_CREAT && flags & O_EXCL;
    struct operand target = {name_before_call(subject, call, call->row->fd, call->row->path, false),
                             exclusive || flags & O_NOFOLLOW};
    if (!target.name.path) return;
    struct event event = {.op = OP_WRITE, .mode = call->creation_mode};
    if (flags & O_CREAT) event.flags |= EVENT_CREATE;
    if (exclusive) event.flags |= EVENT_EXCLUSIVE;
    if (flags & O_TRUNC) event.flags |= EVENT_TRUNCATE;
    if (flags & O_APPEND) event.flags |= EVENT_APPEND;
    if ((flags & O_ACCMODE) != O_WRONLY) event.flags |= EVENT_READABLE;
    if ((flags & O_ACCMODE) == O_RDONLY) event.flags |= EVENT_READ_ONLY;
    log_change(subject, call, event, target, NULL, "");
    /* The umask is not traced, since the toolchain sets it all the time just to read it. Reading it takes a descriptor,
     * and after the call there may be none left. */
    if (call->pending && flags & O_CREAT && S_ISREG(mode_before(call->pending)))
        call->pending->mode &= ~subject_umask(subject);
}

static uint16_t time_flags(struct subject *subject, const struct call *call) {
    uint64_t address = argument(call, call->row->data);
    struct timespec times[2];
    if (!address) return EVENT_NOW;
    if (call->row->number != SYS_utimensat || !subject_read(subject, address, times, sizeof times)) return 0;
    return times[1].tv_nsec == UTIME_NOW ? EVENT_NOW : times[1].tv_nsec == UTIME_OMIT ? EVENT_KEEPS_MTIME : 0;
}

void enter_change(struct subject *subject, struct call *call) {
    const struct syscall_row *row = call->row;
    uint64_t flags = argument(call, row->flags);
    struct event event = {.op = row->op};
    if (row->op == OP_UNLINK && flags & AT_REMOVEDIR) event.op = OP_RMDIR;
    if (row->op == OP_UTIME) event.flags = time_flags(subject, call);
    if (row->op == OP_WRITE && !argument(call, 2)) event.flags = EVENT_TRUNCATE;
    if (row->op == OP_RENAME && flags & RENAME_FLAG_NOREPLACE) event.flags = EVENT_EXCLUSIVE;
    if (row->op == OP_RENAME && flags & RENAME_FLAG_EXCHANGE) event.flags = EVENT_EXCHANGE;

    bool may_be_empty = flags & AT_EMPTY_PATH;
    struct operand source = {.nofollow = !(flags & AT_SYMLINK_FOLLOW)};
    struct operand target = {name_before_call(subject, call, row->fd, row->path, may_be_empty && !row->source),
                             call_is_nofollow(call)};
    if (row->source) source.name = name_before_call(subject, call, row->source_fd, row->source, may_be_empty);
    const char *text = row->text ? subject_string(subject, argument(call, row->text)) : "";
    if (target.name.path && text && (!row->source || source.name.path))
        log_change(subject, call, event, target, row->source ? &source : NULL, text);
}

void exit_change(struct subject *subject, struct call *call, long result) {
    if (!call->pending) return;
    bool merely_opened = call->pending->op == OP_WRITE && mode_before(call->pending);
    if (!failed(result) && !merely_opened) log_advance_epoch(subject->log);
    bool created = !failed(result) && !merely_opened && call->pending->flags & EVENT_CREATE;
    struct stat status;
    if (created && !subject_stat(subject, (struct name){(int)result, ""}, false, &status))
        call->pending->mode = status.st_mode & 07777;
    log_resolve(call->pending, error_of(result) > EHWPOISON ? EINTR : error_of(result));
}
