/* The log that a launcher uses: its own, or a stretch of the log of an xtrace that it runs under. */
#pragma once

#include <sys/types.h>

#include "shared/log.h"

/* One trace. A `nested` one shares the enclosing trace's log, from the offset `first` on. */
struct session {
    struct log log;
    int fd;
    bool nested;
    pid_t supervisor; /* the process whose descriptors the preload opens */
    uint64_t first;
};

/* Joins the trace that this process is part of, if any. From then on its own accesses do not count there. */
void join_enclosing_session(struct session *session);

/* Tells the enclosing trace, if any, that our result depends on what Python reads, which that trace does not see. */
void announce_unseen_work(struct session *session);

/* Tells the enclosing trace of a file that Python will write for us. */
void announce_report(struct session *session, const char *path);

/* Whether /proc shows our own pid namespace. No trace is possible otherwise. */
bool proc_is_ours(void);

/* Makes a new log. Sets errno. */
bool create_session(struct session *session, enum backend backend, uint32_t watched);

/* Completes the header from `summary`, and returns a descriptor for a log that stands alone, or -1. */
int finish_session(struct session *session, struct log_header summary);

/* Writes a finished log, without its unused parts, at the start of an empty file. */
bool copy_log(int from, int to);

/* A tracee for this process. */
struct tracee own_tracee(struct session *session);
