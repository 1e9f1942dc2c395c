/* lstat of many paths, of which neighbours often share a folder. */
#pragma once

#include <linux/limits.h>

#include "binding/exported.h"

/* The folder of the last path. It is opened once enough paths in a row have named it, to spare the kernel its walk. */
struct last_folder {
    size_t length; /* with the final slash */
    unsigned repeats;
    int fd; /* negative while it is not open */
    char path[PATH_MAX];
};

void begin_statuses(struct last_folder *folder);
struct xt_stamp read_status(struct last_folder *folder, const char *path);
void end_statuses(struct last_folder *folder);
