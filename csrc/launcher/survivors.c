/* Whether a process outlives the command, where there is no supervisor of our own to count them. */
#include <dirent.h>
#include <stdio.h>
#include <sys/wait.h>

#include "job.h"
#include "shared/cleanup.h"
#include "support/files.h"

static bool has_orphan(void) {
    pid_t pid;
    while ((pid = waitpid(-1, NULL, WNOHANG)) > 0) {}
    return pid == 0;
}

static bool maps_log(pid_t pid, ino_t inode) {
    size_t size;
    FREE_AT_END char *maps = read_process_file(pid, "maps", &size);
    unsigned long mapped;
    for (char *rest = maps, *line; (line = strsep(&rest, "\n"));)
        if (strstr(line, "/memfd:xtrace-log") && sscanf(line, "%*s %*s %*s %*s %lu", &mapped) == 1 && mapped == inode)
            return true;
    return false;
}

/* Whether another process has the log mapped, as each that the preload follows has. Any other makes the trace
 * incomplete. */
static bool log_is_in_use(const struct job *job) {
    struct stat log;
    DIR *processes = fstat(job->session.fd, &log) ? NULL : opendir("/proc");
    bool found = !processes;
    for (struct dirent *entry; !found && (entry = readdir(processes));) {
        pid_t pid = atoi(entry->d_name);
        found = pid && pid != getpid() && pid != job->supervisor && maps_log(pid, log.st_ino);
    }
    if (processes) closedir(processes);
    return found;
}

bool survivors_remain(const struct job *job) {
    int64_t deadline = clock_ns(CLOCK_MONOTONIC) + GRACE_NS;
    while (job->adopts_orphans || !job->traced ? has_orphan() : log_is_in_use(job)) {
        if (clock_ns(CLOCK_MONOTONIC) > deadline) return true;
        usleep(GRACE_POLL_US);
    }
    return false;
}
