#pragma once

#include <unistd.h>

#include "shared/sys.h"

#define TICK_POLL_US 100

/* File times come from a clock that moves in ticks. Once it has passed our start, a later change cannot look earlier.
 */
static inline void wait_for_tick(int64_t started_ns) {
    while (clock_ns(CLOCK_REALTIME_COARSE) <= started_ns && clock_ns(CLOCK_REALTIME) >= started_ns)
        usleep(TICK_POLL_US);
}
