/* A thread can have one tracer only. But LeakSanitizer, as a program exits, attaches to its threads just to stop them
 * and read their registers. That much we do on its behalf. A real debugger's requests fail as they would under any
 * other tracer. */
#include <signal.h>
#include <sys/wait.h>

#include "memory.h"
#include "shared/cleanup.h"
#include "supervisor.h"
#include "support/files.h"

#define STOPPED_BY_ATTACH (SIGSTOP << 8 | 0x7f)

/* Keeps a new child from escaping the trace. It would still have the filter, and its calls would fail. */
void keep_child_traced(struct task *task) {
    registers values;
    if (!(task->call.arguments[0] & CLONE_UNTRACED) || !get_registers(task->tid, &values)) return;
    *first_argument(&values) &= ~(uint64_t)CLONE_UNTRACED;
    set_registers(task->tid, &values);
    task->starts_debugger = true;
}

static void report_stop(struct task *debugger, const struct task *target) {
    int status = STOPPED_BY_ATTACH;
    write_memory(debugger->tid, debugger->call.arguments[1], &status, sizeof status);
    answer_call(debugger->tid, target->tid);
}

bool hold_if_attached(struct task *task) {
    struct task *debugger = task->debugger ? find_task(task->debugger) : NULL;
    if (!debugger) return false;
    task->held = true;
    if (task->awaited) {
        task->awaited = false;
        report_stop(debugger, task);
        resume(debugger, 0);
    }
    return true;
}

static void detach(struct task *task, void *debugger) {
    if (task->debugger != ((struct task *)debugger)->tid) return;
    if (task->held) resume(task, 0);
    task->debugger = 0;
    task->held = task->awaited = false;
}

void detach_all(struct task *dying) {
    if (dying->may_attach_to) each_task(detach, dying);
    struct task *debugger = dying->awaited ? find_task(dying->debugger) : NULL;
    if (debugger) resume(debugger, 0); /* Its wait then fails, as the thread is gone. */
}

static long copy_register_set(const struct task *debugger, const struct task *target, uint64_t type, uint64_t address) {
    static char buffer[1 << 16];
    struct iovec theirs;
    if (!read_memory(debugger->tid, address, &theirs, sizeof theirs)) return -EFAULT;
    struct iovec ours = {buffer, theirs.iov_len < sizeof buffer ? theirs.iov_len : sizeof buffer};
    if (ptrace(PTRACE_GETREGSET, target->tid, type, &ours)) return -errno;
    theirs.iov_len = ours.iov_len;
    bool written = write_memory(debugger->tid, (uint64_t)theirs.iov_base, buffer, ours.iov_len) &&
                   write_memory(debugger->tid, address, &theirs, sizeof theirs);
    return written ? 0 : -EFAULT;
}

static long serve_request(struct task *debugger, struct task *target) {
    const uint64_t *arguments = debugger->call.arguments;
    if (arguments[0] == PTRACE_DETACH) {
        detach(target, debugger);
        return 0;
    }
    if (arguments[0] == PTRACE_GETREGSET) return copy_register_set(debugger, target, arguments[2], arguments[3]);
#ifdef PT_GETREGS
    registers values;
    if (arguments[0] == PTRACE_GETREGS && get_registers(target->tid, &values))
        return write_memory(debugger->tid, arguments[3], &values, sizeof values) ? 0 : -EFAULT;
#endif
    return -EPERM;
}

/* Whether a thread has ended. A main thread that has ended stays until the others have, and will never stop. */
static bool has_ended(const struct task *task) {
    size_t size;
    FREE_AT_END char *status = read_process_file(task->tid, "status", &size);
    return task->is_exiting || (status && strstr(status, "\nState:\tZ"));
}

static long attach(const struct task *debugger, struct task *task) {
    if (has_ended(task)) return -EPERM;
    task->debugger = debugger->tid;
    return ptrace(PTRACE_INTERRUPT, task->tid, 0, 0) ? -errno : 0;
}

static bool on_wait(struct task *task) {
    struct task *target = find_task((pid_t)task->call.arguments[0]);
    if (!target || target->debugger != task->tid) return true;
    if (target->held) report_stop(task, target);
    else target->awaited = true;
    return target->held;
}

bool on_debug_call(struct supervisor *supervisor, struct task *task) {
    const uint64_t *arguments = task->call.arguments;
    if (task->call.row->number == SYS_wait4) return on_wait(task);

    struct task *other = arguments[0] == PTRACE_TRACEME ? task : find_task((pid_t)arguments[1]);
    if (other && other->debugger == task->tid) {
        answer_call(task->tid, serve_request(task, other));
    } else if (other && arguments[0] == PTRACE_ATTACH && task->may_attach_to == other->pid && !other->debugger) {
        answer_call(task->tid, attach(task, other));
    } else if (arguments[0] == PTRACE_TRACEME || arguments[0] == PTRACE_ATTACH || arguments[0] == PTRACE_SEIZE) {
        log_incomplete(supervisor->log, task->pid, "a process asked for ptrace",
                       other ? "; use --backend preload" : "");
        if (other) log_set(supervisor->log, LOG_REFUSED_PTRACE);
    }
    return true;
}
