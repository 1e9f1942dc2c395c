#include "status.h"

#include "shared/sys.h"

/* Opening and closing a folder costs about as much as this many walks to it. */
#define REPEATS_BEFORE_OPENING 3

void begin_statuses(struct last_folder *folder) {
    folder->length = folder->absent_length = folder->opened_length = folder->repeats = 0;
    folder->opened = AT_FDCWD;
}

static void close_folder(struct last_folder *folder) {
    if (folder->opened >= 0) sys(SYS_close, folder->opened);
    folder->opened = AT_FDCWD;
    folder->opened_length = 0;
}

void end_statuses(struct last_folder *folder) { close_folder(folder); }

static void open_folder(struct last_folder *folder) {
    const char *rest = folder->path + folder->opened_length;
    int opened = (int)sys(SYS_openat, folder->opened, rest, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (opened == -ENOENT) folder->absent_length = folder->length;
    if (opened < 0) return;
    close_folder(folder);
    folder->opened = opened;
    folder->opened_length = folder->length;
}

/* The lengths are those of the two folders' names. What follows the second must be a relative path. */
static bool lies_below(const char *path, size_t length, const char *above, size_t above_length) {
    return length >= above_length && !memcmp(path, above, above_length) && path[above_length] != '/';
}

static long lstat_in(struct last_folder *folder, const char *path, struct stat *status) {
    const char *slash = strrchr(path, '/');
    size_t length = slash && slash[1] && strlen(path) < PATH_MAX ? (size_t)(slash - path) + 1 : 0;
    if (folder->absent_length && lies_below(path, length, folder->path, folder->absent_length)) return -ENOENT;
    folder->absent_length = 0;
    if (!lies_below(path, length, folder->path, folder->opened_length)) close_folder(folder);
    if (length != folder->length || memcmp(path, folder->path, length)) {
        memcpy(folder->path, path, length);
        folder->path[folder->length = length] = 0;
        folder->repeats = 0;
    } else if (length > folder->opened_length) {
        if (++folder->repeats == REPEATS_BEFORE_OPENING || (folder->repeats == 1 && folder->was_missed))
            open_folder(folder);
        if (folder->absent_length) return -ENOENT;
    }
    long result = sys(SYS_newfstatat, folder->opened, path + folder->opened_length, status, AT_SYMLINK_NOFOLLOW);
    folder->was_missed = result == -ENOENT;
    return result;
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
