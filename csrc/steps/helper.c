/* A helper is a short-lived fork of the supervisor that asks the server about one step. If it fails, the step runs. */
#include <linux/kcmp.h>
#include <stdio.h>
#include <sys/sendfile.h>
#include <sys/sysmacros.h>

#include "client/client.h"
#include "client/host.h"
#include "shared/cleanup.h"
#include "shared/watched_files.h"
#include "steps.h"
#include "support/decision_log.h"
#include "support/fail.h"
#include "support/file_clock.h"
#include "support/files.h"
#include "support/spool.h"

/* The bits of a personality that change what uname says: its kind, and UNAME26. */
#define MACHINE_MASK 0x200ff

static bool same_line(const char *ours, const char *theirs, const char *label) {
    const char *a = strstr(ours, label), *b = strstr(theirs, label);
    return a && b && !strncmp(a, b, strcspn(a + 1, "\n") + 2);
}

static bool add_list(struct message *request, enum field tag, pid_t pid, const char *name) {
    size_t size;
    FREE_AT_END char *list = read_process_file(pid, name, &size);
    for (size_t at = 0; at < size; at += strlen(list + at) + 1) add_field(request, tag, list + at);
    return list;
}

static bool appends(pid_t pid, const char *fdinfo) {
    size_t size;
    FREE_AT_END char *text = read_process_file(pid, fdinfo, &size);
    const char *flags = strstr(text ?: "", "\nflags:");
    return flags && strtol(flags + strlen("\nflags:"), NULL, 8) & O_APPEND;
}

/* After `>log 2>log` the streams write over each other, which one joined stream cannot replay. Where kcmp is
 * refused, `>log 2>&1` cannot be told from that. */
static bool has_two_offsets_in_one_file(pid_t pid) {
    struct tracee tracee = {.pid = pid, .tid = pid, .scratch = (char[PATH_MAX]){0}};
    struct stat out, err;
    return sys(SYS_kcmp, pid, pid, KCMP_FILE, STDOUT_FILENO, STDERR_FILENO) != 0 &&
           !tracee_stat(&tracee, (struct name){STDOUT_FILENO, ""}, false, &out) && S_ISREG(out.st_mode) &&
           !tracee_stat(&tracee, (struct name){STDERR_FILENO, ""}, false, &err) && out.st_dev == err.st_dev &&
           out.st_ino == err.st_ino && !(appends(pid, "fdinfo/1") && appends(pid, "fdinfo/2"));
}

/* After `unshare --uts` a step has a host name of its own. */
static bool join_host_name(pid_t pid) {
    char ours[PATH_MAX], theirs[PATH_MAX];
    read_process_link(getpid(), "ns/uts", ours);
    read_process_link(pid, "ns/uts", theirs);
    if (!strcmp(ours, theirs)) return true;
    snprintf(theirs, sizeof theirs, "/proc/%d/ns/uts", pid);
    CLOSE_AT_END int fd = open(theirs, O_RDONLY | O_CLOEXEC);
    return !setns(fd, CLONE_NEWUTS);
}

static bool describe_step(struct message *request, const struct step *step, const char *program) {
    size_t size;
    FREE_AT_END char *ours = read_process_file(getpid(), "status", &size);
    FREE_AT_END char *theirs = read_process_file(step->leader, "status", &size);
    /* The server acts with our rights. */
    if (!ours || !theirs || !strstr(theirs, "\nUmask:")) return false;
    if (!same_line(ours, theirs, "\nUid:") || !same_line(ours, theirs, "\nGid:") ||
        !same_line(ours, theirs, "\nGroups:") || !same_line(ours, theirs, "\nCapEff:"))
        return false;
    /* Under setarch, the machine has another name than for the server. */
    FREE_AT_END char *personality = read_process_file(step->leader, "personality", &size);
    if (personality && size && (strtol(personality, NULL, 16) ^ syscall(SYS_personality, 0xffffffff)) & MACHINE_MASK)
        return false;
    if (!join_host_name(step->leader) || !add_host(request, FIELD_STEP_HOST, step->leader)) return false;
    request->kind = REQUEST_STEP_START;
    add_number(request, FIELD_STEP_UMASK, strtol(strstr(theirs, "\nUmask:") + strlen("\nUmask:"), NULL, 8));
    add_number(request, FIELD_STEP_ID, (long)step->id);
    add_number(request, FIELD_STEP_PARENT, (long)(step->parent ? step->parent->id : 0));
    add_number(request, FIELD_STEP_STARTED_NS, step->started_ns);
    add_field(request, FIELD_STEP_PROGRAM, program);

    char path[PATH_MAX], description[DESCRIPTION_SIZE];
    if (!read_process_link(step->leader, "cwd", path) || *path != '/' || ends_with(path, " (deleted)")) return false;
    add_field(request, FIELD_STEP_CWD, path);
    if (!read_process_link(step->leader, "exe", path)) return false;
    add_field(request, FIELD_STEP_EXECUTABLE, path);
    struct inherited inherited = list_descriptors_of(step->leader);
    for (size_t i = 0; i < inherited.count; i++)
        if (describe_descriptor_of(step->leader, inherited.numbers[i], description))
            add_field(request, FIELD_STEP_DESCRIPTOR, description);
    free(inherited.numbers);
    return add_list(request, FIELD_STEP_ARGUMENT, step->leader, "cmdline") &&
           add_list(request, FIELD_STEP_VARIABLE, step->leader, "environ");
}

static void count_watchers(struct log *log, const struct message *request, int change) {
    for (const char *description = NULL; (description = next_field(request, FIELD_STEP_DESCRIPTOR, description));) {
        unsigned long device, inode, special;
        unsigned fd, mode;
        if (sscanf(description, "%u %u %lu %lu %lu", &fd, &mode, &device, &inode, &special) != 5) continue;
        if (!S_ISCHR(mode) || special != makedev(1, 3))
            count_watcher(watched_file(log, device, inode), fd == 1 || fd == 2, change);
    }
}

static void log_record(struct log *log, const struct step *step, const struct message *reply) {
    const char *record = field(reply, FIELD_STEP_RECORD);
    struct event event = {.op = OP_STEP, .pid = step->leader, .inode = step->id};
    event.mode = field(reply, FIELD_REPLACES_EVENTS) != NULL;
    if (record && !log_append(log, event, &TEXT(record), 1)) _exit(VERDICT_NO_STEP);
    /* A hit has changed files, so other processes must log their repeated lookups again. */
    log_advance_epoch(log);
}

static bool copy_file(int from, int to) {
    off_t offset = 0;
    ssize_t size;
    while ((size = sendfile(to, from, &offset, 1 << 30)) > 0) {}
    return size == 0;
}

static enum verdict parse_verdict(const char *name) {
    static const char *const names[] = {
        [VERDICT_NO_STEP] = "skip", [VERDICT_NEVER_A_STEP] = "never",
        [VERDICT_RUN] = "run",      [VERDICT_RUN_AS_LEAF] = "leaf",
        [VERDICT_HIT] = "hit",
    };
    enum verdict verdict = VERDICT_HIT;
    while (verdict && strcmp(names[verdict], name)) verdict--;
    return verdict;
}

enum verdict report_step_start(struct tracee *tracee, const struct step *step, const char *program,
                               struct message *request) {
    struct log *log = tracee->log;
    struct message reply = {0};
    /* The exec was logged before the step began, but the program is the step's input too. */
    if (!capture_exec(tracee, (struct name){AT_FDCWD, program}, false) || has_two_offsets_in_one_file(step->leader) ||
        !describe_step(request, step, program)) {
        log_decision("step %lu: %s is not asked about, since it could not be replayed", step->id, program);
        return VERDICT_NO_STEP;
    }
    if (!ask_about_step(request, &reply)) {
        /* A server that died halfway through a hit has changed files that no event tells of. */
        log_incomplete(log, step->leader, "the server did not answer about ", program);
        return VERDICT_NO_ANSWER;
    }
    log_decision("step %lu: the verdict on %s is %s", step->id, program, field(&reply, FIELD_VERDICT));
    enum verdict verdict = parse_verdict(field(&reply, FIELD_VERDICT));
    if (verdict == VERDICT_HIT) {
        log_record(log, step, &reply);
        struct frame_header last = {FRAME_EXIT, (uint32_t)atoi(field(&reply, FIELD_EXIT_WITH) ?: "0")};
        if (reply.file_count && !copy_file(reply.files[0], step->state_file)) return VERDICT_NO_STEP;
        return write_all(step->state_file, &last, sizeof last) ? verdict : VERDICT_NO_STEP;
    }
    if (verdict != VERDICT_RUN && verdict != VERDICT_RUN_AS_LEAF) return verdict;
    add_field(request, FIELD_MISS_STATE, field(&reply, FIELD_MISS_STATE) ?: "");
    if (!write_all(step->state_file, request->fields, request->size)) return VERDICT_NO_STEP;
    count_watchers(log, request, 1);
    pass_file_clock(step->started_ns);
    return verdict;
}

void report_step_end(struct log *log, const struct step *step) {
    struct message request = {.kind = REQUEST_STEP_END}, reply = {0};
    request.size = request.room = (size_t)lseek(step->state_file, 0, SEEK_END);
    request.fields = allocate(NULL, request.size);
    if (pread(step->state_file, request.fields, request.size, 0) != (ssize_t)request.size) return;
    count_watchers(log, &request, -1);
    add_number(&request, FIELD_STEP_NUMBER, step->number);
    add_number(&request, FIELD_STEP_INNER_COUNT, step->inner_count);
    add_number(&request, FIELD_STEP_OWN_NS, clock_ns(CLOCK_REALTIME) - step->started_ns - step->others_ns);
    unsigned core;
    if (!sys(SYS_getcpu, &core, NULL, NULL)) add_number(&request, FIELD_IDLE_CORE, core);
    request.files[request.file_count++] = slice_step(log, step);
    if (request.files[0] < 0 || !ask_about_step(&request, &reply)) return;
    log_record(log, step, &reply);
    if (field(&reply, FIELD_REPLACES_EVENTS)) retire_events(log, step, &reply);
}
