/* Makes each family of file calls once, on names that say which call it was. */
#include <dirent.h>
#include <fcntl.h>
#include <pthread.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

static void *in_thread(void *unused) { return fopen("thread", "r"); }

int main(int count, char **argv) {
    char buffer[4096];
    struct stat status;
    struct timespec times[2] = {{5, 0}, {5, 0}}, access_only[2] = {{5, 0}, {0, UTIME_OMIT}};
    long how[3] = {O_RDONLY, 0, 0};
    pthread_t thread;
    if (count > 1) return access(argv[1], F_OK) == 0;

    int folder = open("d", O_RDONLY | O_DIRECTORY);
    open("open", O_RDONLY);
    openat(folder, "openat", O_RDONLY);
    syscall(__NR_openat2, folder, "openat2", how, sizeof how);
    open("path-only", O_PATH | O_NOFOLLOW);
    stat("stat", &status);
    lstat("lstat", &status);
    fstatat(folder, "fstatat", &status, 0);
    syscall(SYS_statx, folder, "statx", AT_SYMLINK_NOFOLLOW, 0xfff, buffer);
    access("access", R_OK);
    faccessat(folder, "faccessat", R_OK, AT_EACCESS);
    statfs("statfs", (struct statfs *)buffer);
    readlink("readlink", buffer, sizeof buffer);
    readlinkat(folder, "readlinkat", buffer, sizeof buffer);
    realpath("d/realpath", buffer);
    getxattr("getxattr", "user.x", buffer, sizeof buffer);
    readdir(opendir("d"));

    int file = creat("creat", 0640);
    fchmod(file, 0600);
    futimens(file, NULL);
    fchown(file, getuid(), -1);
    close(open("dangling", O_WRONLY | O_CREAT | O_APPEND, 0600));
    truncate("creat", 0);
    mkdirat(folder, "mkdirat", 0777);
    mkfifo("mkfifo", 0600);
    symlinkat("text", folder, "symlinkat");
    linkat(AT_FDCWD, "creat", folder, "linkat", 0);
    renameat(folder, "linkat", AT_FDCWD, "renameat");
    syscall(SYS_renameat2, AT_FDCWD, "renameat", AT_FDCWD, "mkfifo", 2);
    chmod("creat", 0644);
    utimensat(AT_FDCWD, "creat", times, 0);
    utimensat(folder, ".", access_only, 0);
    setxattr("creat", "user.x", "1", 1, 0);
    unlinkat(folder, "symlinkat", 0);
    unlinkat(folder, "mkdirat", AT_REMOVEDIR);
    sprintf(buffer, "/proc/self/fd/%d", open(".", O_TMPFILE | O_WRONLY, 0600));
    linkat(AT_FDCWD, buffer, AT_FDCWD, "published", AT_SYMLINK_FOLLOW);

    pthread_create(&thread, NULL, in_thread, NULL);
    pthread_join(thread, NULL);
    if (vfork() == 0) _exit(access("vfork", F_OK));
    if (fork() == 0) _exit(access("fork", F_OK));
    posix_spawn(&(pid_t){0}, argv[0], NULL, NULL, (char *[]){argv[0], "spawn", NULL}, (char *[]){NULL});
    while (wait(NULL) > 0) {}

    access("same-name", F_OK);
    fchdir(folder);
    access("same-name", F_OK);
    chdir("..");
    access("/proc/self/cwd/d", F_OK);

    /* None of these may crash the hooks. */
    syscall(SYS_openat, AT_FDCWD, 8L, O_RDONLY);
    syscall(SYS_openat, AT_FDCWD, 8L, O_WRONLY | O_CREAT, 0);
    syscall(SYS_readlinkat, AT_FDCWD, 8L, buffer, 0);
    syscall(SYS_unlinkat, AT_FDCWD, NULL, 0);
    syscall(__NR_openat2, AT_FDCWD, "x", 8L, 24);
    syscall(SYS_execve, 8L, NULL, NULL);
    syscall(SYS_connect, 0, 8L, 16);
    return 0;
}
