/* lstat of many paths, of which neighbours often share a folder. */
#pragma once

#include <linux/limits.h>
#include <stdbool.h>

#include "binding/exported.h"

/* A folder is opened once enough paths in a row have named it. That spares the kernel its walk for all paths below,
 * and if the folder is not there, the kernel need not be asked about them at all. */
struct last_folder {
    size_t length; /* with the final slash */
    unsigned repeats;
    bool was_missed; /* The last path was not there. */
    char path[PATH_MAX];
    size_t absent_length; /* This much of `path` names a folder that is not there. 0 if none is known. */
    size_t opened_length; /* This much of it names the folder that is open as `opened`. */
    int opened;           /* AT_FDCWD while none is */
};

void begin_statuses(struct last_folder *folder);
struct xt_stamp read_status(struct last_folder *folder, const char *path);
void end_statuses(struct last_folder *folder);
