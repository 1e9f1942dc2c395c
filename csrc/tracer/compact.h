/* Giving back the memory of retired events, while other processes go on appending to the log. */
#pragma once

#include "walk.h"

/* Whether readers need the event although a summary stands for it. */
static inline bool is_read_when_retired(const struct event *event) {
    return event->op == OP_FORK || event->op == OP_STEP;
}

/* Moves the stretch's events over those that no reader needs, in order, and frees the pages that this empties.
 * Returns how many bytes of events remain.
 *
 * Both ends of the stretch must be offsets at which events begin, and they stay so. No other offset within it does.
 * Nobody else may read or retire its events meanwhile. All of the log before it must just have been compacted too,
 * or an OP_SKIP there could lead into it. Writers need not wait. */
uint64_t compact_stretch(struct walk stretch);
