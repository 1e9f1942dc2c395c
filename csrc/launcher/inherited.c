#include "inherited.h"

#include <dirent.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/resource.h>

#include "fail.h"
#include "shared/cleanup.h"
#include "shared/log.h"
#include "shared/syscall_numbers.h"

/* The standard three, and 10 to 15, where shells park them during a redirection. */
#define ALWAYS_WATCHED 0xfc07
#define SEARCHED_WITHOUT_PROC 1024

static void add_if_passed_on(struct inherited *inherited, int fd) {
    if (fcntl(fd, F_GETFD) != 0) return;
    inherited->numbers = allocate(inherited->numbers, (inherited->count + 1) * sizeof fd);
    inherited->numbers[inherited->count++] = fd;
}

void fill_closed_descriptors(void) {
    for (int fd = 0; fd < 3; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/", O_PATH | O_CLOEXEC) < 0) fail("cannot open /: %s", strerror(errno));
}

struct inherited list_inherited(void) {
    struct inherited inherited = {0};
    DIR *folder = opendir("/proc/self/fd");
    for (int fd = 0; !folder && fd < SEARCHED_WITHOUT_PROC; fd++) add_if_passed_on(&inherited, fd);
    if (!folder) return inherited;
    for (struct dirent *entry; (entry = readdir(folder));)
        if (entry->d_name[0] != '.') add_if_passed_on(&inherited, atoi(entry->d_name));
    closedir(folder);
    return inherited;
}

bool is_inherited(const struct inherited *inherited, int fd) {
    for (size_t i = 0; i < inherited->count; i++)
        if (inherited->numbers[i] == fd) return true;
    return false;
}

bool describe_descriptor(int fd, char out[DESCRIPTION_SIZE]) {
    struct stat status;
    if (fstat(fd, &status)) return false;
    bool is_terminal = S_ISCHR(status.st_mode) && isatty(fd);
    struct winsize window;
    if (is_terminal && !ioctl(fd, TIOCGWINSZ, &window)) status.st_size = window.ws_col;
    snprintf(out, DESCRIPTION_SIZE, "%d %u %lu %lu %lu %ld %d %d", fd, status.st_mode, status.st_dev, status.st_ino,
             status.st_rdev, status.st_size, fcntl(fd, F_GETFL), is_terminal);
    return true;
}

uint32_t watched_descriptors(const struct inherited *inherited) {
    uint32_t watched = ALWAYS_WATCHED;
    for (size_t i = 0; i < inherited->count; i++) watched |= descriptor_bit(inherited->numbers[i]);
    return watched;
}

void close_from(int first) {
    if (!sys(__NR_close_range, first, ~0U, 0)) return;
    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    for (rlim_t fd = (rlim_t)first; fd < limit.rlim_cur && fd < 1 << 20; fd++) close((int)fd);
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
