/* What an envoy does at a step's end so that it can be stored later: it claims what the step used, and notes what
 * stands at each place that the step changed or probed. Only a step that does as little as a compiler is taken. */
#include <stdio.h>

#include "launcher/ticks.h"
#include "shared/claims.h"
#include "shared/cleanup.h"
#include "shared/place.h"
#include "slice.h"

/* A larger step would make the end of the build, or an interruption, wait too long. */
#define EVENT_BYTE_LIMIT (1 << 20)
#define OUTPUT_BYTE_LIMIT (8 << 20)

struct postponement {
    struct log *log;
    struct message *request;
    int64_t started_ns, output_bytes;
    uint64_t removed[64]; /* Files that are gone are not claimed, since the next step's get their inodes. */
    size_t removed_count;
};

uint64_t key_of_command(const struct message *request) {
    const char *cwd = next_field(request, 'C', NULL);
    uint64_t key = key_of_name(cwd, strlen(cwd));
    for (const char *word = NULL; (word = next_field(request, 'A', word));) key = hash_bytes(key, word, strlen(word));
    return key;
}

/* Of a path that was missed, any part may be the one that is not there. */
static void claim_names(struct log *log, const char *strings, const char *end) {
    for (const char *name = strings, *at = strings; at <= end; at++) {
        if (at < end && *at && *at != '/') continue;
        if (at > name) claim(log, key_of_name(name, (size_t)(at - name)));
        name = at + 1;
    }
}

static void note_place(struct postponement *postponement, const struct file_state *state, const char *real) {
    char note[PATH_MAX + 64];
    snprintf(note, sizeof note, "%lu %lu %lu %s", state->mode, state->device, state->inode, real);
    add_field(postponement->request, 'O', note);
    if (state->mode) claim(postponement->log, key_of_file(state->device, state->inode));
}

static bool take_output(struct postponement *postponement, const char *real) {
    struct stat status = {0};
    if (*real != '/') return true;
    if (lstat(real, &status) && errno != ENOENT) return false;
    /* Where times are whole seconds, a later change may not show. */
    if (S_ISREG(status.st_mode) && !status.st_ctim.tv_nsec) return false;
    struct file_state state = state_of(&status);
    note_place(postponement, &state, real);
    return (postponement->output_bytes += status.st_size) <= OUTPUT_BYTE_LIMIT;
}

static const char *skip_strings(const char *string, int count) {
    while (count--) string += strlen(string) + 1;
    return string;
}

static bool is_file_or_nothing(const struct file_state *state) {
    return !S_ISDIR(state->mode) && !S_ISLNK(state->mode);
}

/* See log_change for the strings. What else a step may leave can change with no call that names it: a folder's time
 * by a new member, a time that was set by a reader. */
static bool take_change(struct postponement *postponement, const struct event *change) {
    const struct file_state *states = (const struct file_state *)(change + 1);
    const char *strings = (const char *)(states + 2);
    bool replaces = change->op == OP_UNLINK || change->op == OP_RENAME;
    if (!replaces && change->op != OP_WRITE && change->op != OP_CHMOD) return false;
    if (!is_file_or_nothing(&states[0]) || !is_file_or_nothing(&states[1])) return false;
    claim_names(postponement->log, strings, (const char *)states + change->length);
    if (replaces && !change->error && states[0].links == 1 &&
        postponement->removed_count < COUNT(postponement->removed))
        postponement->removed[postponement->removed_count++] = key_of_file(states[0].device, states[0].inode);
    return take_output(postponement, skip_strings(strings, 1)) &&
           (change->op != OP_RENAME || take_output(postponement, skip_strings(strings, 4)));
}

/* Once a folder has changed in the step, its times cannot tell of a later change. */
static bool take_listing(struct postponement *postponement, const char *folder) {
    struct stat status;
    claim(postponement->log, key_of_members(folder, strcmp(folder, "/") ? strlen(folder) : 0));
    return !stat(folder, &status) && nanoseconds(status.st_ctim) <= postponement->started_ns;
}

/* Its event does not say which file it found. If it was stopped on the way, as by a folder's mode, nothing would show
 * that the cause has gone since. */
static bool take_probe(struct postponement *postponement, const struct event *probe, const char *path) {
    static char scratch[SCRATCH_SIZE];
    struct subject self = {.log = postponement->log, .pid = probe->pid, .scratch = scratch};
    struct place place = find_place(&self, (struct name){AT_FDCWD, path}, probe->flags & EVENT_NOFOLLOW);
    if (*place.real == '/') note_place(postponement, &place.state, place.real);
    return !probe->error || place.state.mode;
}

static bool was_removed(const struct postponement *postponement, uint64_t file) {
    for (size_t i = 0; i < postponement->removed_count; i++)
        if (postponement->removed[i] == file) return true;
    return false;
}

static bool take_lookup(struct postponement *postponement, const struct event *lookup) {
    const char *strings = (const char *)(lookup + 1);
    claim_names(postponement->log, strings, strings + lookup->length);
    uint64_t file = key_of_file(lookup->device, lookup->inode);
    if (lookup->inode && !was_removed(postponement, file)) claim(postponement->log, file);
    /* A link that is asked for and is none lies on the way to something else. */
    bool is_probe = !lookup->inode && lookup->error != ENOENT && lookup->error != EINVAL;
    if (!is_probe && lookup->op != OP_LIST) return true;
    FREE_AT_END char *path = strndup(strings, lookup->length);
    if (!path) return false;
    return lookup->op == OP_LIST ? take_listing(postponement, path) : take_probe(postponement, lookup, path);
}

bool postpone_step(struct log *log, const struct step *step, struct message *request) {
    struct postponement postponement = {.log = log, .request = request, .started_ns = step->started_ns};
    size_t event_bytes = 0;
    struct slice slice = begin_slice(log, step);
    for (const struct event *event; (event = next_own_event(&slice));) {
        if ((event_bytes += event->size) > EVENT_BYTE_LIMIT) return false;
        if (event->op >= OP_WRITE && event->op < OP_FD_READ && !take_change(&postponement, event)) return false;
    }
    slice = begin_slice(log, step);
    for (const struct event *event; (event = next_own_event(&slice));)
        if (event->op < OP_WRITE && !take_lookup(&postponement, event)) return false;
    claim(log, key_of_command(request));
    add_field(request, 'L', "");
    pass_file_clock(step->ended_ns);
    return pwrite(step->dossier, request->data, request->size, 0) == (ssize_t)request->size &&
           log_append(log, (struct event){.op = OP_STEP, .pid = step->leader, .inode = step->id}, NULL, 0);
}
