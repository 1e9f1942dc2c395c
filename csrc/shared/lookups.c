/* Calls that learn something about a path and change nothing. */
#include "decoders.h"
#include "folder_names.h"
#include "place.h"
#include "text.h"

#ifndef STATX_TYPE /* Older versions of musl lack struct statx. */
#include <linux/stat.h>
#endif

#define RANDOM_DEVICE (1 << 8 | 8)
#define URANDOM_DEVICE (1 << 8 | 9)

/* Whether this error may come before the kernel has looked at the path, which may then not even be readable. */
static bool says_nothing_of_path(long result) {
    switch (-result) {
    case EFAULT:
    case EBADF:
    case EINTR:
    case ENOSYS:
    case ENOMEM:
    case EMFILE:
    case ENFILE:
    case ENAMETOOLONG: return true;
    default: return failed(result) && -result > EHWPOISON; /* The kernel's own codes for "start again". */
    }
}

/* Whether a path leads through /proc, where only the process itself can tell where it goes. */
static bool passes_through_proc(const char *path) {
    return after_prefix(path, "/proc/") || after_prefix(path, "/dev/fd/") || after_prefix(path, "/dev/std");
}

/* Returns the real path of the folder that the name is relative to, or "". */
static const char *log_lookup_in(struct tracee *tracee, struct event event, struct name name, const char *text) {
    struct piece pieces[SPELLING_PIECES + 2];
    if (!spell_absolute(tracee, name, pieces)) return "";
    event.pid = tracee->pid;
    if (!*name.path) {
        event.flags |= EVENT_BY_DESCRIPTOR;
        struct stat status;
        if (ends_with(pieces[0].data, " (deleted)") && !tracee_stat(tracee, name, false, &status) && !status.st_nlink)
            event.flags |= EVENT_UNLINKED;
    } else if (event.op != OP_GET_XATTR && event.op != OP_READLINK &&
               passes_through_proc(pieces[pieces[0].size ? 0 : 2].data)) {
        text = find_place(tracee, name, event.flags & EVENT_NOFOLLOW).real;
        if (event.op == OP_READ && ends_with(text, "/environ"))
            log_text(tracee->log, OP_GETENV_UNWATCHED, tracee->pid, "");
    }
    pieces[SPELLING_PIECES] = SEPARATOR;
    pieces[SPELLING_PIECES + 1] = TEXT(text);
    log_append(tracee->log, event, pieces, *text ? COUNT(pieces) : SPELLING_PIECES);
    return pieces[0].data;
}

void log_lookup(struct tracee *tracee, struct event event, struct name name, const char *text) {
    log_lookup_in(tracee, event, name, text);
}

static bool is_member_name(const char *path) {
    for (const char *letter = path; *letter; letter++)
        if (*letter == '/') return false;
    return path[0] != '.' || (path[1] && (path[1] != '.' || path[2]));
}

static bool may_name_descriptor(const char *path) {
    if (!passes_through_proc(path)) return false;
    for (const char *rest = path; *rest; rest++)
        if (after_prefix(rest, "/fd/")) return true;
    return after_prefix(path, "/dev/std");
}

static bool repeats(struct tracee *tracee, const struct event *event, struct name name) {
    /* A descriptor's number may stand for another file each time, and the working directory may be each thread's own.
     */
    bool base_varies = name.fd != AT_FDCWD || log_has(tracee->log, LOG_THREADS_APART);
    if ((base_varies && *name.path != '/') || may_name_descriptor(name.path)) return false;
    /* Wine lists the folder after each miss, and only the miss tells which name it looks for. */
    if (tracee->under_wine && event->error) return false;
    uint64_t hash = __atomic_load_n(&tracee->log->header->epoch, __ATOMIC_ACQUIRE);
    hash = hash_word(hash << 32 | (uint32_t)event->error, (uint64_t)event->op << 16 | event->flags);
    return tracee_repeats(tracee, hash_bytes(hash, name.path, strlen(name.path)));
}

static struct name name_after_call(struct tracee *tracee, const struct call *call, long result) {
    struct name name = {descriptor_argument(call, call->row->fd), ""};
    uint64_t address = argument(call, call->row->path);
    /* realpath asks readlink about each folder on the way, and hears that it is no link. */
    bool is_no_link = result == -EINVAL && call->row->op == OP_READLINK && (int)argument(call, call->row->path + 2) > 0;
    bool accepted = !failed(result) || result == -ENOENT || result == -ENOTDIR || is_no_link;
    if (address) name.path = (accepted ? tracee_accepted_string : tracee_string)(tracee, address);
    return name;
}

/* Looks at a link before the call if its content will land on its name, as when a program follows it in place. */
static bool enter_readlink(struct tracee *tracee, struct call *call) {
    uint64_t path = argument(call, call->row->path), buffer = argument(call, call->row->path + 1);
    if (path - buffer >= (uint32_t)argument(call, call->row->path + 2)) return true;
    struct name name = {descriptor_argument(call, call->row->fd), tracee_string(tracee, path)};
    if (!name.path || !*name.path) return true;
    struct name located = tracee_locate(tracee, name);
    long result = sys(SYS_readlinkat, located.fd, located.path, tracee->scratch, 1);
    if (!says_nothing_of_path(result))
        log_lookup(tracee, (struct event){.op = OP_READLINK, .error = error_of(result), .flags = EVENT_NOFOLLOW}, name,
                   "");
    return false;
}

/* Whether the content replaced just the name's end. Seeing that before the call would cost each one a copy. */
static bool overwrote_name(const struct call *call, struct name name, long result) {
    uint64_t distance = argument(call, call->row->path + 1) - argument(call, call->row->path);
    return call->row->op == OP_READLINK && !failed(result) && distance <= strlen(name.path);
}

/* Only a program's first is logged, since it then counts as having asked about each file that it opened. */
static void log_fstat(struct tracee *tracee, struct event file) {
    file.op = OP_FSTAT;
    file.pid = tracee->pid;
    if ((S_ISREG(file.mode) || S_ISDIR(file.mode)) && !tracee_repeats(tracee, hash_word(OP_FSTAT, 0)))
        log_append(tracee->log, file, NULL, 0);
}

/* Whether the call is an fstat, which the C library may make as a stat of an empty path. */
static bool is_fstat(struct tracee *tracee, const struct call *call) {
    char first = 1;
    if (call->row->op == OP_STAT && argument(call, call->row->flags) & AT_EMPTY_PATH)
        tracee_read(tracee, argument(call, call->row->path), &first, 1);
    return !first || call->row->number == SYS_fstat;
}

bool enter_lookup(struct tracee *tracee, struct call *call) {
    if (call->row->op == OP_READLINK) return enter_readlink(tracee, call);
    if (call->row->fd && descriptor_argument(call, call->row->fd) == 0) log_set(tracee->log, LOG_USED_STDIN);
    if (!tracee->tid || !is_fstat(tracee, call)) return true;
    /* Looking at the file now spares the supervisor a second stop. */
    struct stat status = {0};
    struct event file = {0};
    tracee_stat(tracee, (struct name){descriptor_argument(call, call->row->fd), ""}, false, &status);
    identify(&file, &status);
    log_fstat(tracee, file);
    return false;
}

static void identify_from_buffer(struct tracee *tracee, const struct call *call, struct event *event) {
    union {
        struct stat stat;
        struct statx statx;
    } copy, *buffer = (void *)argument(call, call->row->data);
    bool extended = call->row->number == SYS_statx;
    if (tracee->tid) {
        if (!tracee_read(tracee, (uint64_t)buffer, &copy, extended ? sizeof copy.statx : sizeof copy.stat)) return;
        buffer = &copy;
    }
    if (extended) {
        uint64_t major = buffer->statx.stx_dev_major, minor = buffer->statx.stx_dev_minor;
        event->mode = buffer->statx.stx_mode;
        event->device = (minor & 0xff) | major << 8 | (minor & ~0xffUL) << 12;
        event->inode = buffer->statx.stx_ino;
    } else {
        identify(event, &buffer->stat);
    }
}

void exit_lookup(struct tracee *tracee, struct call *call, long result) {
    const struct syscall_row *row = call->row;
    /* An empty read ends a listing that its first read has logged. */
    if (says_nothing_of_path(result) || (row->op == OP_LIST && result <= 0)) return;
    struct name name = name_after_call(tracee, call, result);
    if (!name.path) return;
    if (overwrote_name(call, name, result))
        return tracee_incomplete(tracee, "a process read a link over part of its name: ", name.path);
    if (!*name.path && row->op == OP_STAT) {
        struct event file = {0};
        if (!failed(result) && call->purpose == FOR_PROGRAM) identify_from_buffer(tracee, call, &file);
        return log_fstat(tracee, file);
    }
    if (!*name.path && row->path && (failed(result) || row->op == OP_PROBE)) return;

    struct event event = {
        .op = row->op, .error = error_of(result), .flags = call_is_nofollow(call) ? EVENT_NOFOLLOW : 0};
    if (!row->text && repeats(tracee, &event, name)) return;
    if (row->op == OP_STAT && !event.error) identify_from_buffer(tracee, call, &event);
    const char *text = row->text ? tracee_string(tracee, argument(call, row->text)) : "";
    log_lookup(tracee, event, name, text ?: "");
}

void exit_open_for_reading(struct tracee *tracee, struct call *call, long result) {
    if (says_nothing_of_path(result)) return;
    struct name name = name_after_call(tracee, call, result);
    if (!name.path || !*name.path) return;

    /* An O_PATH descriptor serves to ask about the file, not to read it. */
    struct event event = {
        .op = call->open_flags & O_PATH                     ? OP_STAT
              : (call->open_flags & O_TMPFILE) == O_TMPFILE ? OP_PROBE
                                                            : OP_READ,
        .error = error_of(result),
        .flags = call->open_flags & O_NOFOLLOW ? EVENT_NOFOLLOW : 0,
    };
    if (repeats(tracee, &event, name)) return;
    struct stat status;
    if (event.op != OP_PROBE && !event.error && !tracee_stat(tracee, (struct name){(int)result, ""}, false, &status))
        identify(&event, &status);
    const char *folder = log_lookup_in(tracee, event, name, "");
    /* A program that walks a tree is about to use it, and we need not ask for its name. */
    if (S_ISDIR(event.mode) && event.flags & EVENT_NOFOLLOW && *folder == '/' && is_member_name(name.path))
        remember_member(tracee, (int)result, folder, name.path);
    /* Each open counts as a draw, so the next one is no repeat. */
    if (S_ISCHR(event.mode) && (status.st_rdev == RANDOM_DEVICE || status.st_rdev == URANDOM_DEVICE))
        log_advance_epoch(tracee->log);
}

/* Logs a chdir before the call, while its path is still relative to the old folder. */
void enter_chdir(struct tracee *tracee, struct call *call) {
    if (!call->row->path) return;
    struct name name = {AT_FDCWD, tracee_string(tracee, argument(call, call->row->path))};
    if (!name.path || !*name.path) return;
    struct stat status;
    long result = tracee_stat(tracee, name, false, &status);
    if (!says_nothing_of_path(result))
        log_lookup(tracee, (struct event){.op = OP_PROBE, .error = error_of(result)}, name, "");
}

void enter_getcwd(struct tracee *tracee) {
    struct event event = {.op = OP_GETCWD};
    if (repeats(tracee, &event, (struct name){AT_FDCWD, ""})) return;
    log_text(tracee->log, OP_GETCWD, tracee->pid, tracee_descriptor_path(tracee, AT_FDCWD) ?: "");
}
