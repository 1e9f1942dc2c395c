/* A thread can have one tracer only. But LeakSanitizer, as a program exits, attaches to its threads just to stop them
 * and read their registers. That much we do on its behalf. A real debugger's requests fail as they would under any
 * other tracer. */
#include <signal.h>
#include <sys/wait.h>

#include "memory.h"
#include "shared/cleanup.h"
#include "supervisor.h"

#define STOPPED_BY_ATTACH (SIGSTOP << 8 | 0x7f)

/* A child that escaped us would still have the filter, and its calls would fail. */
void keep_child_traced(struct task *task) {
    registers values;
    if (!(task->call.arguments[0] & CLONE_UNTRACED) || !get_registers(task->tid, &values)) return;
    *first_argument(&values) &= ~(uint64_t)CLONE_UNTRACED;
    set_registers(task->tid, &values);
    task->starts_borrower = true;
}

static void report_stop(struct task *borrower, const struct task *lent) {
    int status = STOPPED_BY_ATTACH;
    write_memory(borrower->tid, borrower->call.arguments[1], &status, sizeof status);
    answer_call(borrower->tid, lent->tid);
}

bool hold_if_lent(struct task *task) {
    struct task *borrower = task->borrower ? find_task(task->borrower) : NULL;
    if (!borrower) return false;
    task->held = true;
    if (task->awaited) {
        task->awaited = false;
        report_stop(borrower, task);
        resume(borrower, 0);
    }
    return true;
}

static void give_back(struct task *task, void *borrower) {
    if (task->borrower != ((struct task *)borrower)->tid) return;
    if (task->held) resume(task, 0);
    task->borrower = 0;
    task->held = task->awaited = false;
}

void end_loans(struct task *dying) {
    if (dying->may_borrow_from) each_task(give_back, dying);
    struct task *borrower = dying->awaited ? find_task(dying->borrower) : NULL;
    if (borrower) resume(borrower, 0); /* Its wait then fails, as the thread is gone. */
}

static long copy_register_set(const struct task *borrower, const struct task *lent, uint64_t type, uint64_t address) {
    static char buffer[1 << 16];
    struct iovec theirs;
    if (!read_memory(borrower->tid, address, &theirs, sizeof theirs)) return -EFAULT;
    struct iovec ours = {buffer, theirs.iov_len < sizeof buffer ? theirs.iov_len : sizeof buffer};
    if (ptrace(PTRACE_GETREGSET, lent->tid, type, &ours)) return -errno;
    theirs.iov_len = ours.iov_len;
    bool written = write_memory(borrower->tid, (uint64_t)theirs.iov_base, buffer, ours.iov_len) &&
                   write_memory(borrower->tid, address, &theirs, sizeof theirs);
    return written ? 0 : -EFAULT;
}

static long serve_request(struct task *borrower, struct task *lent) {
    const uint64_t *arguments = borrower->call.arguments;
    if (arguments[0] == PTRACE_DETACH) {
        give_back(lent, borrower);
        return 0;
    }
    if (arguments[0] == PTRACE_GETREGSET) return copy_register_set(borrower, lent, arguments[2], arguments[3]);
#ifdef PT_GETREGS
    registers values;
    if (arguments[0] == PTRACE_GETREGS && get_registers(lent->tid, &values))
        return write_memory(borrower->tid, arguments[3], &values, sizeof values) ? 0 : -EFAULT;
#endif
    return -EPERM;
}

/* A main thread that has ended stays until the others have, and will never stop. */
static bool has_ended(const struct task *task) {
    size_t size;
    FREE_AT_END char *status = read_process_file(task->tid, "status", &size);
    return task->is_exiting || (status && strstr(status, "\nState:\tZ"));
}

static long lend(const struct task *borrower, struct task *task) {
    if (has_ended(task)) return -EPERM;
    task->borrower = borrower->tid;
    return ptrace(PTRACE_INTERRUPT, task->tid, 0, 0) ? -errno : 0;
}

static bool on_wait(struct task *task) {
    struct task *lent = find_task((pid_t)task->call.arguments[0]);
    if (!lent || lent->borrower != task->tid) return true;
    if (lent->held) report_stop(task, lent);
    else lent->awaited = true;
    return lent->held;
}

bool on_debug_call(struct supervisor *supervisor, struct task *task) {
    const uint64_t *arguments = task->call.arguments;
    if (task->call.row->number == SYS_wait4) return on_wait(task);

    struct task *other = arguments[0] == PTRACE_TRACEME ? task : find_task((pid_t)arguments[1]);
    if (other && other->borrower == task->tid) {
        answer_call(task->tid, serve_request(task, other));
    } else if (other && arguments[0] == PTRACE_ATTACH && task->may_borrow_from == other->pid && !other->borrower) {
        answer_call(task->tid, lend(task, other));
    } else if (arguments[0] == PTRACE_TRACEME || arguments[0] == PTRACE_ATTACH || arguments[0] == PTRACE_SEIZE) {
        log_incomplete(supervisor->log, task->pid, "a process asked for ptrace",
                       other ? "; use --backend preload" : "");
        if (other) log_set(supervisor->log, LOG_REFUSED_PTRACE);
    }
    return true;
}
