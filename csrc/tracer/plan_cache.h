/* Keeps the preload's plans from one trace to the next, which saves each a millisecond. The preload checks a plan
 * against the library before it uses one, and the file's name holds the launcher's identity. */
#pragma once

#include "shared/log.h"

/* Loads the saved plans into a log, and returns how many there were. */
size_t load_plans(struct log *log, const char *path);

/* Saves a log's plans, if there are more than were loaded. */
void save_plans(const struct log *log, const char *path, size_t loaded);
