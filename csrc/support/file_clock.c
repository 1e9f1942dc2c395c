/* Waiting for a tick takes up to 10 ms. Since Linux 6.13 the file clock can be pushed on instead: a change to a file
 * whose times have just been asked for gets the exact time, and no file gets an earlier one after that. */
#include "file_clock.h"

#include <sys/mman.h>
#include <unistd.h>

#include "files.h"
#include "shared/cleanup.h"
#include "shared/text.h"

#define TICK_POLL_US 100

static bool has_passed(int64_t started_ns) {
    return clock_ns(CLOCK_REALTIME_COARSE) > started_ns || clock_ns(CLOCK_REALTIME) < started_ns;
}

static int64_t change_time(int fd) {
    struct stat status;
    return fstat(fd, &status) ? 0 : nanoseconds(status.st_ctim);
}

static bool push_clock(int64_t started_ns) {
    CLOSE_AT_END int pushed = memfd_create("xtrace-clock", MFD_CLOEXEC);
    if (!change_time(pushed) || futimens(pushed, NULL)) return false;
    CLOSE_AT_END int later = memfd_create("xtrace-clock", MFD_CLOEXEC);
    return change_time(later) > started_ns;
}

/* Whether such a file system takes its times from the kernel's file clock, never changes, or has no times that
 * count. */
static bool is_safe_type(const char *type) {
    static const char *const safe[] = {
        "autofs",    "binfmt_misc", "bpf",      "btrfs",   "cgroup", "cgroup2", "configfs",   "debugfs",
        "devpts",    "devtmpfs",    "efivarfs", "erofs",   "ext2",   "ext3",    "ext4",       "fusectl",
        "hugetlbfs", "mqueue",      "nsfs",     "proc",    "pstore", "ramfs",   "securityfs", "selinuxfs",
        "squashfs",  "sysfs",       "tmpfs",    "tracefs", "xfs",
    };
    for (size_t i = 0; i < COUNT(safe); i++)
        if (!strcmp(type, safe[i])) return true;
    return false;
}

/* Whether overlay mounts follow the file clock. An overlay does not tell which file system takes its changes. Of those
 * that can, these two read the ticks. */
static bool overlays_are_safe(void) {
    size_t size;
    FREE_AT_END char *types = read_whole_file("/proc/filesystems", &size);
    return types && !strstr(types, "\tzfs\n") && !strstr(types, "\tbcachefs\n");
}

static bool all_mounts_follow_clock(void) {
    size_t size;
    FREE_AT_END char *mounts = read_whole_file("/proc/self/mounts", &size);
    bool has_root = false, has_overlay = false;
    for (char *rest = mounts, *line; (line = strsep(&rest, "\n")) && *line;) {
        strsep(&line, " ");
        const char *place = strsep(&line, " "), *type = strsep(&line, " ");
        if (!type) return false;
        has_root |= !strcmp(place, "/"); /* After a chroot, the file system that we are in may not be listed. */
        if (!strcmp(type, "overlay")) has_overlay = true;
        else if (!is_safe_type(type)) return false;
    }
    return has_root && (!has_overlay || overlays_are_safe());
}

void pass_file_clock(int64_t started_ns) {
    if (has_passed(started_ns) || (push_clock(started_ns) && all_mounts_follow_clock())) return;
    while (!has_passed(started_ns)) usleep(TICK_POLL_US);
}
