/* A short-lived child of the supervisor that asks the server about one step. If anything fails, the step just runs. */
#include <linux/kcmp.h>
#include <stdio.h>
#include <sys/sendfile.h>
#include <sys/sysmacros.h>

#include "launcher/ask.h"
#include "launcher/fail.h"
#include "launcher/ticks.h"
#include "shared/claims.h"
#include "shared/cleanup.h"
#include "shared/taps.h"
#include "slice.h"
#include "tracer/memory.h"

static bool same_line(const char *ours, const char *theirs, const char *label) {
    const char *a = strstr(ours, label), *b = strstr(theirs, label);
    return a && b && !strncmp(a, b, strcspn(a + 1, "\n") + 2);
}

static bool add_list(struct message *request, char tag, pid_t pid, const char *name) {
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

/* After `>log 2>log` the streams write over each other, which one joined stream cannot replay. */
static bool has_two_offsets_in_one_file(pid_t pid) {
    struct subject subject = {.pid = pid, .tid = pid, .scratch = (char[PATH_MAX]){0}};
    struct stat out, err;
    return sys(SYS_kcmp, pid, pid, KCMP_FILE, STDOUT_FILENO, STDERR_FILENO) > 0 &&
           !subject_stat(&subject, (struct name){STDOUT_FILENO, ""}, false, &out) && S_ISREG(out.st_mode) &&
           !subject_stat(&subject, (struct name){STDERR_FILENO, ""}, false, &err) && out.st_dev == err.st_dev &&
           out.st_ino == err.st_ino && !(appends(pid, "fdinfo/1") && appends(pid, "fdinfo/2"));
}

static bool describe_step(struct message *request, const struct errand *errand) {
    const struct step *step = &errand->step;
    size_t size;
    FREE_AT_END char *ours = read_process_file(getpid(), "status", &size);
    FREE_AT_END char *theirs = read_process_file(step->leader, "status", &size);
    /* The server acts with our rights. */
    if (!ours || !theirs || !strstr(theirs, "\nUmask:")) return false;
    if (!same_line(ours, theirs, "\nUid:") || !same_line(ours, theirs, "\nGid:") ||
        !same_line(ours, theirs, "\nGroups:") || !same_line(ours, theirs, "\nCapEff:"))
        return false;
    add_number(request, 'U', strtol(strstr(theirs, "\nUmask:") + strlen("\nUmask:"), NULL, 8));
    add_number(request, 'I', (long)step->id);
    add_number(request, 'P', (long)errand->parent_id);
    add_number(request, 'B', step->started_ns);
    add_field(request, 'X', errand->program);

    char path[PATH_MAX], description[DESCRIPTION_SIZE];
    if (!read_process_link(step->leader, "cwd", path) || *path != '/' || ends_with(path, " (deleted)")) return false;
    add_field(request, 'C', path);
    if (!read_process_link(step->leader, "exe", path)) return false;
    add_field(request, 'Y', path);
    struct inherited inherited = list_descriptors_of(step->leader);
    for (size_t i = 0; i < inherited.count; i++)
        if (describe_descriptor_of(step->leader, inherited.numbers[i], description))
            add_field(request, 'D', description);
    free(inherited.numbers);
    return add_list(request, 'A', step->leader, "cmdline") && add_list(request, 'E', step->leader, "environ");
}

static void hold_taps(struct log *log, const struct message *request, int change) {
    for (const char *description = NULL; (description = next_field(request, 'D', description));) {
        unsigned long device, inode, special;
        unsigned fd, mode;
        if (sscanf(description, "%u %u %lu %lu %lu", &fd, &mode, &device, &inode, &special) != 5) continue;
        if (!S_ISCHR(mode) || special != makedev(1, 3))
            hold_tap(tap_for(log, device, inode), fd == 1 || fd == 2, change);
    }
}

static void log_record(struct log *log, const struct step *step, const struct message *reply) {
    const char *record = next_field(reply, 'R', NULL);
    struct event event = {.op = OP_STEP, .pid = step->leader, .inode = step->id};
    event.mode = next_field(reply, 'K', NULL) != NULL;
    if (record && !log_append(log, event, &TEXT(record), 1)) _exit(VERDICT_NO_STEP);
    /* A hit has changed files, as far as others' repeated lookups go. */
    log_advance_epoch(log);
}

static void fill_placeholder(struct log *log, struct event *placeholder, const struct message *reply) {
    const char *record = next_field(reply, 'R', NULL);
    struct event body = {.op = OP_SKIP, .state = EVENT_RETIRED};
    const char *place = record ? (const char *)log_append(log, body, &TEXT(record), 1) : NULL;
    if (!place) _exit(VERDICT_NO_STEP);
    placeholder->mode = next_field(reply, 'K', NULL) != NULL;
    __atomic_store_n(&placeholder->device, (uint64_t)(place - log_window(log, 0)), __ATOMIC_RELEASE);
}

static bool copy_file(int from, int to) {
    off_t offset = 0;
    ssize_t size;
    while ((size = sendfile(to, from, &offset, 1 << 30)) > 0) {}
    return size == 0;
}

/* Their room is kept for the station's next envoy. */
static struct message request, reply;

static void make_room(size_t size) {
    if (size > request.room) {
        request.data = allocate(request.data, size);
        request.room = size;
    }
    request.size = size;
    request.file_count = 0;
}

static enum verdict ask_before_step(struct errand *errand) {
    static const char *const names[] = {
        [VERDICT_NO_STEP] = "skip", [VERDICT_NEVER_A_STEP] = "never",
        [VERDICT_RUN] = "run",      [VERDICT_RUN_AS_LEAF] = "leaf",
        [VERDICT_HIT] = "hit",      [VERDICT_AFTER_BACKLOG] = "after-backlog",
    };
    struct log *log = errand->subject.log;
    const struct step *step = &errand->step;
    const char *program = errand->program;
    /* The exec was logged before the step began, but the program is the step's input too. */
    if (!capture_exec(&errand->subject, (struct name){AT_FDCWD, program}, false)) return VERDICT_NO_STEP;
    make_room(errand->request->size);
    memcpy(request.data, errand->request->data, request.size);
    if (has_two_offsets_in_one_file(step->leader) || !describe_step(&request, errand)) return VERDICT_NO_STEP;
    if (log_has(log, LOG_BACKLOG)) {
        if (is_claimed(log, key_of_command(&request))) return VERDICT_AFTER_BACKLOG; /* It may hit then. */
        add_field(&request, 'W', "");
    }
    if (!ask_about_step(&request, &reply)) {
        /* A server that died halfway through a hit has changed files that no event tells of. */
        log_incomplete(log, step->leader, "the server did not answer about ", program);
        return VERDICT_NO_ANSWER;
    }
    enum verdict verdict = COUNT(names) - 1;
    while (verdict && strcmp(names[verdict], next_field(&reply, 'V', NULL))) verdict--;

    if (verdict == VERDICT_HIT) {
        log_record(log, step, &reply);
        return !reply.file_count || copy_file(reply.files[0], step->dossier) ? verdict : VERDICT_NO_STEP;
    }
    if (verdict != VERDICT_RUN && verdict != VERDICT_RUN_AS_LEAF) return verdict;
    add_field(&request, 'T', next_field(&reply, 'T', NULL) ?: "");
    if (!write_all(step->dossier, request.data, request.size)) return VERDICT_NO_STEP;
    hold_taps(log, &request, 1);
    pass_file_clock(step->started_ns);
    return verdict;
}

static enum verdict tell_after_step(struct log *log, const struct step *step) {
    unsigned core; /* The C library would give the station's. */
    if (!sys(SYS_getcpu, &core, NULL, NULL)) add_number(&request, 'Z', core);
    struct event *placeholder = NULL;
    request.files[request.file_count++] = slice_step(log, step, &placeholder);
    if (request.files[0] < 0) return VERDICT_NO_STEP;
    if (!ask_about_step(&request, &reply)) return VERDICT_NO_ANSWER;
    if (placeholder) fill_placeholder(log, placeholder, &reply);
    else log_record(log, step, &reply);
    if (next_field(&reply, 'K', NULL)) retire_events(log, step);
    return VERDICT_NO_STEP;
}

enum verdict run_errand(struct errand *errand) {
    if (errand->kind == ERRAND_BEFORE) return ask_before_step(errand);
    struct log *log = errand->subject.log;
    const struct step *step = &errand->step;
    make_room((size_t)lseek(step->dossier, 0, SEEK_END));
    if (pread(step->dossier, request.data, request.size, 0) != (ssize_t)request.size) return VERDICT_NO_STEP;
    if (errand->kind == ERRAND_POSTPONE && !postpone_step(log, step, &request)) return VERDICT_NO_STEP;
    if (errand->kind != ERRAND_LATER) hold_taps(log, &request, -1);
    return errand->kind == ERRAND_POSTPONE ? VERDICT_POSTPONED : tell_after_step(log, step);
}
