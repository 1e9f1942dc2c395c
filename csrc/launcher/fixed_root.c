#include "fixed_root.h"

#include <dirent.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "shared/cleanup.h"
#include "support/fail.h"
#include "support/files.h"

#define OLD_TOP "/.xtrace-old-top"

static void check(bool succeeded, const char *action, const char *path) {
    if (!succeeded) fail("--fixed-root cannot %s %s: %s", action, path, strerror(errno));
}

static bool write_file(const char *path, const char *text) {
    CLOSE_AT_END int fd = open(path, O_WRONLY | O_CLOEXEC);
    return fd >= 0 && write_all(fd, text, strlen(text));
}

static bool map_to_itself(const char *path, unsigned id) {
    char line[32];
    snprintf(line, sizeof line, "%u %u 1", id, id);
    return write_file(path, line);
}

/* Enters a mount namespace of our own. Returns whether that took a user namespace. */
static bool enter_namespace(void) {
    uid_t user = geteuid();
    gid_t group = getegid();
    bool is_privileged = !unshare(CLONE_NEWNS);
    bool entered =
        is_privileged || (!unshare(CLONE_NEWUSER | CLONE_NEWNS) && write_file("/proc/self/setgroups", "deny") &&
                          map_to_itself("/proc/self/uid_map", user) && map_to_itself("/proc/self/gid_map", group));
    /* Where the system only forbids the use of such a namespace, the first mount is what fails. */
    if (!entered || mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL))
        fail("--fixed-root needs a user or mount namespace, which this system does not allow (%s); allow them, or "
             "leave the setting out",
             strerror(errno));
    return !is_privileged;
}

static void bind_mount(const char *from, const char *to) {
    check(!mount(from, to, NULL, MS_BIND | MS_REC, NULL), "mount", to);
}

static void show_again(const char *name) {
    char old[sizeof OLD_TOP + NAME_MAX + 1], link[PATH_MAX] = {0};
    snprintf(old, sizeof old, OLD_TOP "/%s", name);
    const char *new = old + strlen(OLD_TOP);
    struct stat status;
    if (lstat(old, &status)) return;
    if (S_ISLNK(status.st_mode)) {
        check(readlink(old, link, sizeof link - 1) > 0 && !symlink(link, new), "link", new);
        return;
    }
    check(!(S_ISDIR(status.st_mode) ? mkdir(new, 0755) : mknod(new, S_IFREG | 0644, 0)), "make", new);
    bind_mount(old, new);
}

/* Replaces `/` with a new folder that has the same members. Only root could add to the real one, and that would
 * last. */
static void replace_top(const char *any_folder) {
    check(!mount("tmpfs", any_folder, "tmpfs", MS_NOSUID | MS_NODEV, "mode=755") && !chdir(any_folder) &&
              !mkdir("." OLD_TOP, 0700) && !syscall(SYS_pivot_root, ".", "." OLD_TOP) && !chdir("/"),
          "add a folder to", "/");
    DIR *top = opendir(OLD_TOP);
    check(top, "list", "/");
    for (struct dirent *member; (member = readdir(top));)
        if (strcmp(member->d_name, ".") && strcmp(member->d_name, "..")) show_again(member->d_name);
    closedir(top);
    check(!umount2(OLD_TOP, MNT_DETACH) && !rmdir(OLD_TOP), "unmount", OLD_TOP);
}

static void make_folders(const char *path) {
    FREE_AT_END char *part = strdup(path);
    for (char *end = part; *end;) {
        end = strchrnul(end + 1, '/');
        char next = *end;
        *end = 0;
        check(!mkdir(part, 0755) || errno == EEXIST, "make the folder", part);
        *end = next;
    }
}

void show_workspace_at(const char *workspace, const char *place) {
    bool has_new_capabilities = enter_namespace() && geteuid();
    mode_t mask = umask(022);
    FREE_AT_END char *first = strndup(place, (size_t)(strchrnul(place + 1, '/') - place));
    bool needs_new_top = access(first, F_OK);
    if (needs_new_top) replace_top(workspace);
    make_folders(place);
    bind_mount(workspace, place);
    /* What the command wrote to the new `/` would be lost without a word. */
    if (needs_new_top)
        check(!mount(NULL, "/", NULL, MS_REMOUNT | MS_BIND | MS_RDONLY | MS_NOSUID | MS_NODEV, NULL), "protect", "/");
    umask(mask);
    /* The command loses them at its exec, and a step is replayed only if it has the same rights as we have. */
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {0};
    if (has_new_capabilities) check(!syscall(SYS_capset, &header, none), "give up the rights to mount", place);
}
