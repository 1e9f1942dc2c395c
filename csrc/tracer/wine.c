/* A Windows program under Wine has the wineserver open, rename and delete its files, and keep its registry.
 *
 * This logs what such a process writes to the server, and the fixed part of each reply. Their meaning changes with
 * Wine's version, and is left to src/xtrace/trace/wine/. Nothing here runs until a process connects to a wineserver. */
#include <linux/seccomp.h>
#include <stdlib.h>
#include <sys/un.h>
#include <unistd.h>

#include "filter.h"
#include "memory.h"
#include "shared/decoders.h"
#include "shared/place.h"
#include "shared/text.h"
#include "supervisor.h"

#define FIXED_SIZE 64 /* of each request and reply. Data of any size may follow. */
#define PART_LIMIT 8
#define LOGGED_SIZE_LIMIT (4 * PATH_MAX)
#define RED_ZONE 128

void begin_wine_thread(struct task *task) {
    free(task->wine);
    if (!(task->wine = calloc(1, sizeof *task->wine))) abort();
}

/* Whether the call connects to a wineserver. Wine enters the server's folder, and connects by a relative name. */
static bool connects_to_server(struct tracee *tracee, const struct call *call) {
    char name[sizeof "socket"];
    uint64_t address = argument(call, 2) + offsetof(struct sockaddr_un, sun_path);
    if (!tracee_read(tracee, address, name, sizeof name) || memcmp(name, "socket", sizeof name)) return false;
    const char *last = strrchr(tracee_descriptor_path(tracee, AT_FDCWD) ?: "", '/');
    return last && after_prefix(last, "/server-");
}

/* Has the process add a filter that watches every descriptor, since Wine's requests and files may use any number. */
static bool start_adding_filter(struct task *task) {
    registers *saved = &task->wine->interrupted_call;
    if (!get_registers(task->tid, saved)) return false;
    struct sock_fprog filter = build_filter(UINT32_MAX, false);
    size_t size = filter.len * sizeof *filter.filter;
    uint64_t code = (*stack_pointer(saved) - RED_ZONE - size) & -16UL, header = code - sizeof filter;
    struct sock_fprog theirs = {filter.len, (struct sock_filter *)code};
    if (!write_memory(task->tid, code, filter.filter, size) || !write_memory(task->tid, header, &theirs, sizeof theirs))
        return false;
    uint64_t flags = SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    return task->wine->is_adding_filter =
               replace_call(task->tid, *saved, SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, header);
}

static void note_failed_filter(struct supervisor *supervisor, const struct task *task) {
    log_incomplete(supervisor->log, task->pid, "cannot watch what a process asks of its wineserver", "");
}

/* Has the supervisor see each call from here on, in one order. Wine's usual loader is static and has no preload
 * anyway. */
static bool take_over(struct supervisor *supervisor, struct task *task) {
    begin_wine_thread(task);
    task->confined = true;
    silence_preload(task->tid);
    log_set(supervisor->log, LOG_WINE);
    if (!(task->in_call = start_adding_filter(task))) note_failed_filter(supervisor, task);
    return task->in_call;
}

static void log_place(struct tracee *tracee, const char *path, struct place place) {
    struct file_state states[2] = {place.state};
    struct piece pieces[] = {{states, sizeof states}, TEXT(path), SEPARATOR, TEXT(place.real), SEPARATOR,
                             TEXT(place.link),        SEPARATOR};
    log_append(tracee->log, (struct event){.op = OP_WINE_PLACE, .pid = tracee->pid}, pieces, COUNT(pieces));
}

/* Logs the file whose path ends a request. Only now can we see what the server is about to replace. */
static void log_named_file(struct tracee *tracee, struct wine_thread *thread, const char *last, size_t size) {
    if (size >= PATH_MAX || (*last != '/' && *last != '.') || memchr(last, 0, size)) return;
    /* For a path that is relative to a handle, Wine has just entered that folder and left it again. */
    char *path = thread->absent_path;
    char *end = *last == '/' ? path : put_text(put_text(path, thread->left_folder), "/");
    *(char *)mempcpy(end, last, size) = 0;
    struct place place = find_place(tracee, (struct name){AT_FDCWD, path}, false);
    log_place(tracee, path, place);
    if (place.state.mode) *path = 0;
}

/* Finds the buffers of a request, and returns their number. That is 0 if the call writes none. */
static size_t find_parts(struct tracee *tracee, const struct call *call, struct iovec parts[PART_LIMIT]) {
    size_t count = call->row->number == SYS_write ? 1 : argument(call, 3);
    if (call->row->number == SYS_write) parts[0] = (struct iovec){(void *)argument(call, 2), argument(call, 3)};
    else if (!count || count > PART_LIMIT || !tracee_read(tracee, argument(call, 2), parts, count * sizeof *parts))
        return 0;
    return parts[0].iov_len == FIXED_SIZE ? count : 0;
}

static bool log_request(struct tracee *tracee, struct wine_thread *thread, const struct call *call) {
    static char request[LOGGED_SIZE_LIMIT];
    struct iovec parts[PART_LIMIT];
    int fd = descriptor_argument(call, 1);
    if (fd <= STDERR_FILENO || (thread->request_fd && fd != thread->request_fd)) return false;
    size_t count = find_parts(tracee, call, parts);
    if (!count) return false;
    ssize_t size = process_vm_readv(tracee->tid, &(struct iovec){request, sizeof request}, 1, parts, count, 0);
    if (size < FIXED_SIZE) return false;

    thread->request_fd = fd;
    thread->awaits_reply = true;
    *thread->absent_path = 0;
    size_t last_size = parts[count - 1].iov_len;
    if (count > 1 && last_size && last_size < (size_t)size && (size_t)size < sizeof request)
        log_named_file(tracee, thread, request + size - last_size, last_size);
    struct event event = {.op = OP_WINE_REQUEST, .pid = tracee->pid};
    log_append(tracee->log, event, &(struct piece){request, (size_t)size}, 1);
    return true;
}

static void log_reply(struct tracee *tracee, struct wine_thread *thread, const struct call *call) {
    char reply[FIXED_SIZE];
    if (!tracee_read(tracee, argument(call, 2), reply, sizeof reply)) return;
    thread->awaits_reply = false;
    if (*thread->absent_path) {
        log_place(tracee, thread->absent_path, find_place(tracee, (struct name){AT_FDCWD, thread->absent_path}, false));
        log_advance_epoch(tracee->log);
    }
    struct event event = {.op = OP_WINE_REPLY, .pid = tracee->pid};
    log_append(tracee->log, event, &(struct piece){reply, sizeof reply}, 1);
}

static bool reads_reply(struct task *task) {
    struct wine_thread *thread = task->wine;
    int fd = descriptor_argument(&task->call, 1);
    if (thread->awaits_reply && !thread->reply_fd && argument(&task->call, 3) == FIXED_SIZE) thread->reply_fd = fd;
    if (!thread->reply_fd || fd != thread->reply_fd) return false;
    task->in_call = thread->is_reading_reply = thread->awaits_reply;
    return true;
}

/* Logs which thread the next events are from. They name only their process, but a request belongs to one thread. */
static void announce_thread(struct supervisor *supervisor, const struct task *task) {
    static pid_t announced;
    struct event event = {.op = OP_WINE_THREAD, .pid = task->pid, .inode = (uint64_t)task->tid};
    if (announced != task->tid) log_append(supervisor->log, event, NULL, 0);
    announced = task->tid;
}

bool on_wine_call(struct supervisor *supervisor, struct task *task) {
    const struct call *call = &task->call;
    if (!task->wine && call->row->number != SYS_connect) return false;
    struct tracee tracee = tracee_of(supervisor, task);
    if (!task->wine) return connects_to_server(&tracee, call) && take_over(supervisor, task);

    announce_thread(supervisor, task);
    switch (call->row->number) {
    case SYS_write:
    case SYS_writev: return log_request(&tracee, task->wine, call);
    case SYS_read: return reads_reply(task);
    case SYS_fchdir: put_text(task->wine->left_folder, tracee_descriptor_path(&tracee, AT_FDCWD) ?: ""); return false;
    default: return false;
    }
}

bool on_wine_return(struct supervisor *supervisor, struct task *task, long result) {
    struct wine_thread *thread = task->wine;
    if (!thread) return false;
    announce_thread(supervisor, task);
    if (thread->is_adding_filter) {
        thread->is_adding_filter = false;
        if (result) note_failed_filter(supervisor, task);
        repeat_call(task->tid, thread->interrupted_call);
        return true;
    }
    if (!thread->is_reading_reply) return false;
    thread->is_reading_reply = false;
    struct tracee tracee = tracee_of(supervisor, task);
    if (result == FIXED_SIZE) log_reply(&tracee, thread, &task->call);
    return true;
}
