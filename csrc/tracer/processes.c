/* Births, execs and deaths. */
#include <linux/sched.h>
#include <signal.h>
#include <sys/wait.h>

#include "shared/cleanup.h"
#include "supervisor.h"
#include "support/files.h"
#include "vdso.h"

struct tracee tracee_of(struct supervisor *supervisor, const struct task *task) {
    static char scratch[SCRATCH_SIZE];
    static uint64_t recent[RECENT_COUNT];
    return (struct tracee){supervisor->log, task->pid, task->tid, task->program, recent, scratch, task->wine, NULL};
}

static void log_life(struct supervisor *supervisor, enum op op, pid_t pid, int detail) {
    struct event event = {.op = op, .pid = pid, .mode = (uint32_t)detail, .device = (uint64_t)clock_ns(CLOCK_REALTIME)};
    log_append(supervisor->log, event, NULL, 0);
}

static uint32_t next_program(void) {
    static uint32_t count;
    return ++count;
}

static struct task *adopt(struct supervisor *supervisor, pid_t tid, pid_t pid, pid_t creator) {
    struct task *parent = find_task(creator);
    struct task *task = add_task(tid, pid);
    task->confined = parent && parent->confined;
    task->vdso_stubs = parent ? parent->vdso_stubs : 0;
    task->call_count = parent ? parent->call_count : 0;
    if (parent && parent->wine) begin_wine_thread(task);
    if (parent && supervisor->callbacks) supervisor->callbacks->note_birth(task, parent);
    task->program = parent && tid != pid ? parent->program : next_program();
    if (tid == pid) forget_pid(pid);
    if (tid == pid) log_life(supervisor, OP_FORK, pid, parent ? parent->pid : creator);
    return task;
}

static pid_t status_field(const char *status, const char *label) {
    const char *line = status ? strstr(status, label) : NULL;
    return line ? atoi(line + strlen(label)) : 0;
}

/* Takes on an unknown thread. A child's first stop can come before its parent's report of it, and that never comes if
 * the parent is killed. */
struct task *adopt_unannounced(struct supervisor *supervisor, pid_t tid) {
    size_t size;
    FREE_AT_END char *status = read_process_file(tid, "status", &size);
    /* Any step may be its creator, and would lack its events. */
    if (!status) log_set(supervisor->log, LOG_LOST);
    pid_t pid = status_field(status, "\nTgid:") ?: tid;
    return adopt(supervisor, tid, pid, pid == tid ? status_field(status, "\nPPid:") : pid);
}

/* Checks the flags of a clone3, which lie in memory where the filter cannot see them. */
static void check_clone_flags(struct supervisor *supervisor, struct task *parent) {
    registers values;
    if (!get_registers(parent->tid, &values)) return;
    struct tracee tracee = tracee_of(supervisor, parent);
    uint64_t flags = call_number(&values) == SYS_clone ? *first_argument(&values) : 0;
    if (call_number(&values) == SYS_clone3 && tracee_read(&tracee, *first_argument(&values), &flags, sizeof flags) &&
        flags & NEW_VIEW_FLAGS)
        capture_new_view(&tracee, "clone3");
    if (supervisor->callbacks && (flags & (CLONE_PARENT | CLONE_THREAD)) == CLONE_PARENT)
        supervisor->callbacks->note_sibling(supervisor, parent);
}

void on_fork(struct supervisor *supervisor, struct task *parent) {
    unsigned long child;
    if (ptrace(PTRACE_GETEVENTMSG, parent->tid, 0, &child)) return;
    check_clone_flags(supervisor, parent);
    siginfo_t unused;
    struct task *task = find_task((pid_t)child);
    /* It may have come and gone already. */
    if (!task && !waitid(P_PID, (id_t)child, &unused, WEXITED | WNOHANG | WNOWAIT | __WALL)) {
        bool is_thread = sys(SYS_tgkill, parent->pid, child, 0) != -ESRCH;
        task = adopt(supervisor, (pid_t)child, is_thread ? parent->pid : (pid_t)child, parent->tid);
    }
    if (task && parent->starts_debugger) task->may_attach_to = parent->pid;
    parent->starts_debugger = false;
}

void prepare_program(struct supervisor *supervisor, struct task *task) {
    if (supervisor->log->header->backend == BACKEND_AUTO && !task->confined &&
        !log_has(supervisor->log, LOG_VIEW_CHANGED))
        inject_preload(task->tid, &task->injection);
}

bool on_exec(struct supervisor *supervisor, struct task *task) {
    /* After an exec, the calling thread takes the leader's pid, and its own goes without a word. */
    unsigned long former;
    struct task *caller = ptrace(PTRACE_GETEVENTMSG, task->tid, 0, &former) ? NULL : find_task((pid_t)former);
    if (caller && caller != task) {
        task->confined |= caller->confined;
        remove_task(caller);
    }
    task->in_call = task->is_exiting = task->has_malloc_key = false;
    task->injection.address = task->vdso_stubs = task->call_count = 0;
    task->signalled_by = 0; /* A signal that is still pending must count for the step that begins here too. */
    task->program = next_program();
    if (task->wine) begin_wine_thread(task);
    if (log_has(supervisor->log, LOG_CLOSED)) return true;

    if (supervisor->callbacks) supervisor->callbacks->note_exec(supervisor, task);
    size_t size;
    FREE_AT_END char *arguments = read_process_file(task->tid, "cmdline", &size);
    struct tracee tracee = tracee_of(supervisor, task);
    if (!arguments) tracee_incomplete(&tracee, "the arguments of a process cannot be read", "");
    /* A filter of the program's own might forbid the calls that the stubs make. */
    bool is_watched = !task->confined && watch_vdso(task->tid, &task->vdso_stubs);
    capture_start(&tracee, (struct event){.op = OP_START, .inode = is_watched}, (struct piece){arguments ?: "", size});
    if (supervisor->callbacks && supervisor->callbacks->hold_at_start(supervisor, task)) return false;
    prepare_program(supervisor, task);
    return true;
}

void on_death(struct supervisor *supervisor, struct task *task, int status) {
    /* A leader is reported after all its threads. */
    if (task->tid == task->pid) {
        log_life(supervisor, OP_EXIT, task->pid, status);
        note_cause_of_death(supervisor, task, status);
    }
    if (task->tid == supervisor->root) supervisor->root = 0;
    if (supervisor->callbacks) supervisor->callbacks->note_death(task);
    detach_all(task);
    remove_task(task);
}
