/* The kernel's names for the folders that a process has open. Asking /proc for one costs several times as much as the
 * call that is being logged, so the fast path keeps the last few. */
#pragma once

#include "tracee.h"

#define FOLDER_NAME_COUNT 8

/* A name holds for as long as all of this stays the same. A descriptor's number says nothing, since close is not seen.
 */
struct folder_identity {
    uint64_t epoch; /* Renaming a folder above this one advances it. */
    uint64_t mount, device, inode;
    int64_t ctime_s, ctime_ns; /* Another folder may get the same inode. */
};

struct folder_name {
    struct folder_identity identity;
    char path[512 - sizeof(struct folder_identity)];
};

/* What tracee_descriptor_path gives, from those kept if it can be. */
const char *remembered_descriptor_path(struct tracee *tracee, int fd);

/* For a folder that has just been opened as a member of the one with the real path `parent`, by no link. */
void remember_member(struct tracee *tracee, int fd, const char *parent, const char *member);
