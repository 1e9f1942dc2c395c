/* The seccomp filter that stops every call in the table for the supervisor. */
#pragma once

#include <linux/filter.h>
#include <stdbool.h>
#include <stdint.h>

/* Tells our stops from those that a program's own filter asks for. */
#define FILTER_TAG 0x7874

/* Installs the filter. `watched` is as in the log's header. With `fast_path`, calls that the preload has logged pass.
 * Sets errno. */
bool install_filter(uint32_t watched, bool fast_path);
/* Builds the filter, whose code is valid until the next call. */
struct sock_fprog build_filter(uint32_t watched, bool fast_path);

bool filters_work(void);
