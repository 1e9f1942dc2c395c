/* What the supervisor keeps about a thread under Wine. See wine.c. */
#pragma once

#include <linux/limits.h>

#include "registers.h"

struct supervisor;
struct task;

/* It exists for each thread of a process that has connected to a wineserver, and of all that this starts. */
struct wine_thread {
    int request_fd, reply_fd; /* 0 until they are first used */
    bool is_adding_filter, awaits_reply, is_reading_reply;
    registers interrupted_call;     /* the connect that gave way to adding the filter */
    char left_folder[PATH_MAX];     /* the working directory before the last fchdir */
    char absent_path[2 * PATH_MAX]; /* of the request under way, if nothing was there before it */
};

/* Handles the start or the end of a call. True if nothing else is to be done about it. */
bool on_wine_call(struct supervisor *supervisor, struct task *task);
bool on_wine_return(struct supervisor *supervisor, struct task *task, long result);

/* Resets what is kept, for a new thread or process and after an exec. */
void begin_wine_thread(struct task *task);
