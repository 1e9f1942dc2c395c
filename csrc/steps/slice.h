/* A step's events among those of the whole build. */
#pragma once

#include "steps.h"
#include "tracer/walk.h"

/* One at a time. It ends with the step's own OP_STEP, if there is one yet. */
struct slice {
    struct walk walk;
    uint64_t id;
};

struct slice begin_slice(struct log *log, const struct step *step);
struct event *next_own_event(struct slice *slice);

/* A log of the step's own events, or -1. If the step was postponed, `placeholder` is set to its empty OP_STEP. */
int slice_step(struct log *log, const struct step *step, struct event **placeholder);
/* Marks the step's events as covered by its summary, so that no enclosing step goes through them again. */
void retire_events(struct log *log, const struct step *step);
