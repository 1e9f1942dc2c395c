/* Reading a log that others are still writing. */
#pragma once

#include <stdio.h>

#include "shared/log.h"

/* A position among the events of a log. */
struct walk {
    char *start; /* NULL if the log has outgrown its room */
    uint64_t offset, end;
};

/* Starts a walk from the offset `first` up to what has been logged by now. */
struct walk begin_walk(struct log *log, uint64_t first);

/* Zeros are room that another process has reserved. */
void skip_zeros(struct walk *walk);

/* Skips events that are not whole yet, and each OP_SKIP with what it covers. NULL at the end. */
struct event *next_event(struct walk *walk);

/* An excerpt is a log that stands alone, made of the events written to this file. NULL if it cannot be made. */
FILE *begin_excerpt(void);

/* Completes an excerpt. Returns its descriptor, or -1. */
int finish_excerpt(FILE *excerpt, struct log_header header);
