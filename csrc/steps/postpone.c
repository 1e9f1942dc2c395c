/* What an envoy does at a step's end so that it can be stored later: it claims what the step used, and notes what
 * stands at each place that the step changed. */
#include <stdio.h>

#include "launcher/ticks.h"
#include "shared/claims.h"
#include "shared/cleanup.h"
#include "slice.h"

/* A larger step would make the end of the build, or an interruption, wait too long. */
#define EVENT_BYTE_LIMIT (1 << 20)
#define OUTPUT_BYTE_LIMIT (8 << 20)

struct postponement {
    struct log *log;
    struct message *request;
    int64_t started_ns, event_bytes, output_bytes;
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

static bool note_place(struct postponement *postponement, const char *real) {
    struct stat status = {0};
    char note[PATH_MAX + 64];
    if (*real != '/') return true;
    if (lstat(real, &status) && errno != ENOENT) return false;
    if (S_ISREG(status.st_mode)) {
        /* Where times are whole seconds, a later change may not show. */
        if (!status.st_ctim.tv_nsec) return false;
        postponement->output_bytes += status.st_size;
        claim(postponement->log, key_of_file(status.st_dev, status.st_ino));
    }
    snprintf(note, sizeof note, "%u %lu %lu %s", status.st_mode, status.st_dev, status.st_ino, real);
    add_field(postponement->request, 'O', note);
    return postponement->output_bytes <= OUTPUT_BYTE_LIMIT;
}

static const char *skip_strings(const char *string, int count) {
    while (count--) string += strlen(string) + 1;
    return string;
}

/* See log_change for the strings. What lies in a folder that was moved has no events of its own. */
static bool take_change(struct postponement *postponement, const struct event *change) {
    const struct file_state *states = (const struct file_state *)(change + 1);
    const char *strings = (const char *)(states + 2);
    claim_names(postponement->log, strings, (const char *)states + change->length);
    if (S_ISDIR(states[1].mode) || (change->op == OP_RENAME && S_ISDIR(states[0].mode))) return false;
    bool removes = (change->op == OP_UNLINK || change->op == OP_RENAME) && !change->error && states[0].links == 1;
    if (removes && postponement->removed_count < COUNT(postponement->removed))
        postponement->removed[postponement->removed_count++] = key_of_file(states[0].device, states[0].inode);
    if (!note_place(postponement, skip_strings(strings, 1))) return false;
    return (change->op != OP_RENAME && change->op != OP_LINK) || note_place(postponement, skip_strings(strings, 4));
}

/* Once a folder has changed in the step, its times cannot tell of a later change. */
static bool take_listing(struct postponement *postponement, const struct event *listing) {
    struct stat status;
    FREE_AT_END char *folder = strndup((const char *)(listing + 1), listing->length);
    if (!folder) return false;
    claim(postponement->log, key_of_members(folder, strcmp(folder, "/") ? strlen(folder) : 0));
    return !stat(folder, &status) && nanoseconds(status.st_ctim) <= postponement->started_ns;
}

/* No claim stands for what an inner step has used. */
static bool take_event(struct postponement *postponement, const struct event *event) {
    postponement->event_bytes += event->size;
    if (event->op == OP_STEP || postponement->event_bytes > EVENT_BYTE_LIMIT) return false;
    if (event->op == OP_LIST) return take_listing(postponement, event);
    return event->op < OP_WRITE || event->op >= OP_FD_READ || take_change(postponement, event);
}

static void claim_lookup(struct postponement *postponement, const struct event *lookup) {
    const char *strings = (const char *)(lookup + 1);
    claim_names(postponement->log, strings, strings + lookup->length);
    uint64_t file = key_of_file(lookup->device, lookup->inode);
    for (size_t i = 0; i < postponement->removed_count; i++)
        if (postponement->removed[i] == file) return;
    if (lookup->inode) claim(postponement->log, file);
}

bool postpone_step(struct log *log, const struct step *step, struct message *request) {
    struct postponement postponement = {.log = log, .request = request, .started_ns = step->started_ns};
    struct slice slice = begin_slice(log, step);
    for (const struct event *event; (event = next_own_event(&slice));)
        if (!take_event(&postponement, event)) return false;
    slice = begin_slice(log, step);
    for (const struct event *event; (event = next_own_event(&slice));)
        if (event->op < OP_WRITE) claim_lookup(&postponement, event);
    claim(log, key_of_command(request));
    add_field(request, 'L', "");
    pass_file_clock(step->ended_ns);
    return pwrite(step->dossier, request->data, request->size, 0) == (ssize_t)request->size &&
           log_append(log, (struct event){.op = OP_STEP, .pid = step->leader, .inode = step->id}, NULL, 0);
}
