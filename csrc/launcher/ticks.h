#pragma once

#include <stdint.h>

/* File times come from a clock that moves in ticks. Once it has passed our start, a later change cannot look earlier.
 */
void pass_file_clock(int64_t started_ns);
