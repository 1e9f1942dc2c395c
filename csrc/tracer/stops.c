/* Why a thread has stopped, and how it goes on. */
#include <signal.h>
#include <sys/wait.h>

#include "filter.h"
#include "shared/fast_path.h"
#include "supervisor.h"
#include "vdso.h"

#define SYSCALL_STOP (SIGTRAP | 0x80)

void resume(struct task *task, int signal) {
    ptrace(task->in_call ? PTRACE_SYSCALL : PTRACE_CONT, task->tid, 0, signal);
}

static bool is_nesting_query(const struct call *call) {
    return call->row->number == SYS_faccessat && (int)call->arguments[0] == NESTING_QUERY_FD;
}

static void answer_nesting_query(struct supervisor *supervisor, struct task *task) {
    task->joined_log_at = __atomic_load_n(&supervisor->log->header->head, __ATOMIC_ACQUIRE);
    if (task->call.arguments[2] == NESTING_FAILED)
        log_unseen_launcher(supervisor->log, task->pid, "an inner xtrace could not join this trace");
    else log_text(supervisor->log, OP_NESTED, task->pid, "");
    answer_call(task->tid, sys(SYS_getpid));
}

static void confine(struct task *task, void *process) {
    if (task->pid == *(pid_t *)process) task->confined = true;
}

/* Stops adding calls to a program whose own filter may forbid them. Its clock reads go unseen then, so they count as
 * made. */
static void confine_process(struct tracee *tracee, struct task *task) {
    each_task(confine, &task->pid);
    silence_preload(task->tid);
    bypass_vdso_stubs(task->tid, task->vdso_stubs);
    capture_clock(tracee, OP_WALL_CLOCK);
    capture_clock(tracee, OP_TIMER);
}

/* Handles a stop at a system call. False if the task must stay stopped. */
static bool on_call(struct supervisor *supervisor, struct task *task) {
    struct __ptrace_syscall_info info;
    if (ptrace(PTRACE_GET_SYSCALL_INFO, task->tid, sizeof info, &info) <= 0) {
        /* If it has been killed since it stopped, resuming it would take it past its exit unseen. */
        if (errno == ESRCH) return false;
        struct tracee tracee = tracee_of(supervisor, task);
        if (!tracee_repeats(&tracee, PTRACE_GET_SYSCALL_INFO))
            tracee_incomplete(&tracee, "the kernel does not describe system calls; try --backend preload", "");
        return true;
    }
    if (info.op != PTRACE_SYSCALL_INFO_SECCOMP) return false;
    if (info.seccomp.ret_data != FILTER_TAG) {
        answer_call(task->tid, -ENOSYS); /* As when nobody traces a program that asks for it. */
        return true;
    }
    struct tracee tracee = tracee_of(supervisor, task);
    if (info.arch != ARCH_AUDIT) {
        if (!tracee_repeats(&tracee, info.arch)) tracee_incomplete(&tracee, "a process makes 32-bit system calls", "");
        return true;
    }

    struct call *call = &task->call;
    const struct syscall_row *previous = call->row;
    *call = (struct call){0};
    memcpy(call->arguments, info.seccomp.args, sizeof call->arguments);
    if (!(call->row = row_for_call((long)info.seccomp.nr, call->arguments))) return true;
    task->call_count++;
    if (call->row->decoder == DECODE_CLOCK)
        note_clock_call(task->tid, task->vdso_stubs, call, info.instruction_pointer);
    if (draws_malloc_key(task, previous)) call->purpose = FOR_LIBRARY;
    if (call->row->decoder == DECODE_DEBUG) return on_debug_call(supervisor, task);
    if (call->row->number == SYS_clone) keep_child_traced(task);
    if (call->row->number == SYS_kill) note_kill(supervisor, task);
    if (call_confines(call)) confine_process(&tracee, task);
    if (log_has(supervisor->log, LOG_CLOSED)) return true;

    if (is_nesting_query(call)) answer_nesting_query(supervisor, task);
    else if (!on_wine_call(supervisor, task)) task->in_call = capture_enter(&tracee, call);
    return true;
}

static void on_return(struct supervisor *supervisor, struct task *task) {
    struct __ptrace_syscall_info info;
    if (ptrace(PTRACE_GET_SYSCALL_INFO, task->tid, sizeof info, &info) <= 0 || info.op != PTRACE_SYSCALL_INFO_EXIT)
        return;
    struct tracee tracee = tracee_of(supervisor, task);
    if (task->in_call && !on_wine_return(supervisor, task, info.exit.rval))
        capture_exit(&tracee, &task->call, info.exit.rval);
    task->in_call = false;
}

/* Handles a stop for a signal. Returns the signal to deliver. */
static int on_signal(struct supervisor *supervisor, struct task *task, int signal) {
    if (signal == SIGTRAP && undo_failed_injection(task->tid, &task->injection)) return 0;
    if (signal == SIGTRAP && supervisor->callbacks && supervisor->callbacks->on_trap(task)) return 0;
    note_delivery(supervisor, task, signal);
    return signal;
}

/* Handles a job-control stop, its end, or a new thread's first stop. False if the task must stay stopped. */
static bool on_group_stop(struct task *task, int signal) {
    if (signal == SIGTRAP) return !hold_if_attached(task);
    ptrace(PTRACE_LISTEN, task->tid, 0, 0);
    return false;
}

void on_stop(struct supervisor *supervisor, struct task *task, int status) {
    int signal = 0;
    switch (status >> 16) {
    case PTRACE_EVENT_SECCOMP:
        if (!on_call(supervisor, task)) return;
        break;
    case PTRACE_EVENT_STOP:
        if (!on_group_stop(task, WSTOPSIG(status))) return;
        break;
    case PTRACE_EVENT_FORK:
    case PTRACE_EVENT_VFORK:
    case PTRACE_EVENT_CLONE: on_fork(supervisor, task); break;
    case PTRACE_EVENT_EXEC:
        if (!on_exec(supervisor, task)) return;
        break;
    case PTRACE_EVENT_EXIT:
        task->is_exiting = true;
        if (supervisor->callbacks->hold_at_exit(supervisor, task)) return;
        break;
    case 0:
        if (WSTOPSIG(status) == SYSCALL_STOP) on_return(supervisor, task);
        else signal = on_signal(supervisor, task, WSTOPSIG(status));
        break;
    }
    /* Any stop uses up a pending PTRACE_INTERRUPT. */
    if (task->debugger) ptrace(PTRACE_INTERRUPT, task->tid, 0, 0);
    resume(task, signal);
}
