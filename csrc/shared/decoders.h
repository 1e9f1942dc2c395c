/* What the files for each family of calls share. */
#pragma once

#include "capture.h"

static inline uint64_t argument(const struct call *call, uint8_t position) {
    return position ? call->arguments[position - 1] : 0;
}

static inline int descriptor_argument(const struct call *call, uint8_t position) {
    return position ? (int)argument(call, position) : AT_FDCWD;
}

static inline bool call_is_nofollow(const struct call *call) {
    return call->row->nofollow || argument(call, call->row->flags) & AT_SYMLINK_NOFOLLOW;
}

static inline int error_of(long result) { return failed(result) ? (int)-result : 0; }

static inline void identify(struct event *event, const struct stat *status) {
    event->mode = status->st_mode;
    event->device = status->st_dev;
    event->inode = status->st_ino;
}

/* lookups.c */
void log_lookup(struct subject *subject, struct event event, struct name name, const char *text);
bool enter_lookup(struct subject *subject, struct call *call);
void exit_lookup(struct subject *subject, struct call *call, long result);
void exit_open_for_reading(struct subject *subject, struct call *call, long result);
void enter_chdir(struct subject *subject, struct call *call);
void enter_getcwd(struct subject *subject);

/* changes.c */
bool open_changes(int open_flags);
void enter_open_for_writing(struct subject *subject, struct call *call);
void enter_change(struct subject *subject, struct call *call);
void exit_change(struct subject *subject, struct call *call, long result);

/* programs.c */
bool enter_exec(struct subject *subject, struct call *call);

/* descriptors.c */
bool enter_transfer(struct subject *subject, struct call *call);
void exit_transfer(struct subject *subject, struct call *call, long result);
void exit_duplicate(struct subject *subject, struct call *call, long result);

/* capture.c */
void note_opaque(struct subject *subject, const struct call *call);

/* rings.c */
bool enter_ring(struct subject *subject, const struct call *call);

/* sockets.c */
void enter_socket(struct subject *subject, struct call *call);
void enter_address(struct subject *subject, struct call *call);
