#include "status.h"

#include "shared/sys.h"

/* Opening and closing a folder costs about as much as this many walks to it. */
#define REPEATS_BEFORE_OPENING 3

void begin_statuses(struct last_folder *folder) {
    folder->length = folder->repeats = 0;
    folder->fd = -1;
}

void end_statuses(struct last_folder *folder) {
    if (folder->fd >= 0) sys(SYS_close, folder->fd);
    begin_statuses(folder);
}

static long lstat_in(struct last_folder *folder, const char *path, struct stat *status) {
    const char *slash = strrchr(path, '/');
    size_t length = slash && slash[1] && strlen(path) < PATH_MAX ? (size_t)(slash - path) + 1 : 0;
    if (length != folder->length || memcmp(path, folder->path, length)) {
        end_statuses(folder);
        memcpy(folder->path, path, length);
        folder->path[folder->length = length] = 0;
    } else if (length && ++folder->repeats == REPEATS_BEFORE_OPENING) {
        folder->fd = (int)sys(SYS_openat, AT_FDCWD, folder->path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    }
    if (folder->fd < 0) return sys(SYS_newfstatat, AT_FDCWD, path, status, AT_SYMLINK_NOFOLLOW);
    return sys(SYS_newfstatat, folder->fd, path + length, status, AT_SYMLINK_NOFOLLOW);
}

struct xt_stamp read_status(struct last_folder *folder, const char *path) {
    struct stat status;
    long result = lstat_in(folder, path, &status);
    if (result) return (struct xt_stamp){.error = (int32_t)-result};
    return (struct xt_stamp){
        .mode = status.st_mode,
        .device = status.st_dev,
        .inode = status.st_ino,
        .size = status.st_size,
        .mtime_ns = nanoseconds(status.st_mtim),
        .ctime_ns = nanoseconds(status.st_ctim),
        .links = status.st_nlink,
        .mtime_s = status.st_mtim.tv_sec,
        .ctime_s = status.st_ctim.tv_sec,
    };
}

void xt_lstat_many(const char *paths, size_t count, void *stamps) {
    struct last_folder folder;
    begin_statuses(&folder);
    for (struct xt_stamp *out = stamps; count--; paths += strlen(paths) + 1) *out++ = read_status(&folder, paths);
    end_statuses(&folder);
}
