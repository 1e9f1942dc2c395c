#include "inherited.h"

#include <dirent.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>

#include "fail.h"
#include "shared/cleanup.h"
#include "shared/log.h"
#include "shared/syscall_numbers.h"

/* The standard three, and 10 to 15, where shells park them during a redirection. */
#define ALWAYS_WATCHED 0xfc07
#define SEARCHED_WITHOUT_PROC 1024

static void add(struct inherited *inherited, int fd) {
    inherited->numbers = allocate(inherited->numbers, (inherited->count + 1) * sizeof fd);
    inherited->numbers[inherited->count++] = fd;
}

static struct inherited list_folder(const char *path) {
    struct inherited listed = {0};
    DIR *folder = opendir(path);
    for (struct dirent *entry; folder && (entry = readdir(folder));)
        if (entry->d_name[0] != '.') add(&listed, atoi(entry->d_name));
    if (folder) closedir(folder);
    return listed;
}

void fill_closed_descriptors(void) {
    for (int fd = 0; fd < 3; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/", O_PATH | O_CLOEXEC) < 0) fail("cannot open /: %s", strerror(errno));
}

/* Lists our own descriptors. It may name some that are closed. */
static struct inherited list_own(void) {
    struct inherited all = list_folder("/proc/self/fd");
    if (!all.count)
        for (int fd = 0; fd < SEARCHED_WITHOUT_PROC; fd++) add(&all, fd);
    return all;
}

struct inherited list_inherited(void) {
    struct inherited all = list_own(), inherited = {0};
    for (size_t i = 0; i < all.count; i++)
        if (fcntl(all.numbers[i], F_GETFD) == 0) add(&inherited, all.numbers[i]);
    free(all.numbers);
    return inherited;
}

struct inherited list_descriptors_of(pid_t pid) {
    char path[32];
    snprintf(path, sizeof path, "/proc/%d/fd", pid);
    return list_folder(path);
}

bool is_inherited(const struct inherited *inherited, int fd) {
    for (size_t i = 0; i < inherited->count; i++)
        if (inherited->numbers[i] == fd) return true;
    return false;
}

/* Describes one descriptor. `handle` is a descriptor of ours for the same file, or -1 if it cannot be a terminal. */
static void describe(int fd, struct stat status, int handle, char out[DESCRIPTION_SIZE]) {
    struct winsize window;
    bool is_terminal = S_ISCHR(status.st_mode) && !ioctl(handle, TIOCGWINSZ, &window);
    snprintf(out, DESCRIPTION_SIZE, "%d %u %lu %lu %lu %ld %d %d", fd, status.st_mode, status.st_dev, status.st_ino,
             status.st_rdev, is_terminal ? window.ws_col : status.st_size, fcntl(handle, F_GETFL), is_terminal);
}

bool describe_descriptor(int fd, char out[DESCRIPTION_SIZE]) {
    struct stat status;
    if (fstat(fd, &status)) return false;
    describe(fd, status, fd, out);
    return true;
}

/* Whether a device is a terminal that is safe to open. Opening any other may have effects. */
static bool is_console_or_pseudo_terminal(const struct stat *status) {
    unsigned driver = major(status->st_rdev);
    return S_ISCHR(status->st_mode) &&
           ((driver >= 136 && driver <= 143) || driver == 4 || status->st_rdev == makedev(5, 0));
}

bool describe_descriptor_of(pid_t pid, int fd, char out[DESCRIPTION_SIZE]) {
    char path[48];
    struct stat status;
    snprintf(path, sizeof path, "/proc/%d/fd/%d", pid, fd);
    if (stat(path, &status)) return false;
    CLOSE_AT_END int handle =
        is_console_or_pseudo_terminal(&status) ? open(path, O_WRONLY | O_NOCTTY | O_NONBLOCK) : -1;
    describe(fd, status, handle, out);
    return true;
}

uint32_t watched_descriptors(const struct inherited *inherited) {
    uint32_t watched = ALWAYS_WATCHED;
    for (size_t i = 0; i < inherited->count; i++) watched |= descriptor_bit(inherited->numbers[i]);
    return watched;
}

void close_from(int first) {
    if (!sys(__NR_close_range, first, ~0U, 0)) return;
    /* Containers often allow a million descriptors, too many to try each. */
    struct inherited open = list_own();
    for (size_t i = 0; i < open.count; i++)
        if (open.numbers[i] >= first) close(open.numbers[i]);
    free(open.numbers);
}

void keep_only(const int *fds, int count) {
    int moved[count];
    for (int i = 0; i < count; i++) moved[i] = fcntl(fds[i], F_DUPFD, 3 + count);
    for (int i = 0; i < count; i++) dup2(moved[i], 3 + i);
    close_from(3 + count);
}

void point_at_null(int fd) {
    CLOSE_AT_END int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (null == fd) fcntl(take_descriptor(&null), F_SETFD, 0);
    else if (dup2(null, fd) < 0) close(fd);
}
