/* fileops [OP A B]...: does each file operation and prints how it went. After "if" fails, the next one is skipped. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static char last_read[64] = "nothing";

static int get(const char *path) {
    int file = open(path, O_RDONLY);
    if (file < 0) return -1;
    ssize_t size = read(file, last_read, sizeof last_read - 1);
    last_read[size < 0 ? 0 : size] = 0;
    printf("[%s] ", last_read);
    close(file);
    return 0;
}

static int put(const char *path, int flags) {
    int file = open(path, O_WRONLY | flags, 0664);
    if (file < 0) return -1;
    int failed = write(file, last_read, strlen(last_read)) < 0;
    close(file);
    return -failed;
}

static int list(const char *path) {
    struct dirent **members;
    int count = scandir(path, &members, NULL, alphasort);
    for (int i = 0; i < count; i++) printf("%s:%d ", members[i]->d_name, members[i]->d_type);
    return count < 0 ? -1 : 0;
}

static int examine(int (*call)(const char *, struct stat *), const char *path) {
    struct stat status;
    if (call(path, &status)) return -1;
    printf("%o ", status.st_mode);
    return 0;
}

static int show_link(const char *path) {
    char text[64];
    ssize_t size = readlink(path, text, sizeof text);
    if (size >= 0) printf("%.*s ", (int)size, text);
    return size < 0 ? -1 : 0;
}

static int perform(const char *op, const char *a, const char *b) {
#define OP(name, call) if (!strcmp(op, name)) return call
    OP("read", get(a));
    OP("write", put(a, O_CREAT | O_TRUNC));
    OP("create", put(a, O_CREAT | O_EXCL));
    OP("append", put(a, O_CREAT | O_APPEND));
    OP("patch", put(a, 0));
    OP("replace", put(a, O_TRUNC));
    OP("truncate", truncate(a, 1));
    OP("list", list(a));
    OP("stat", examine(stat, a));
    OP("lstat", examine(lstat, a));
    OP("if", access(a, F_OK));
    OP("readlink", show_link(a));
    OP("mkdir", mkdir(a, 0775));
    OP("rmdir", rmdir(a));
    OP("unlink", unlink(a));
    OP("chmod", chmod(a, 0750));
    OP("rename", rename(a, b));
    OP("link", link(a, b));
    OP("symlink", symlink(a, b));
    abort();
}

int main(int argc, char **argv) {
    for (int i = 1; i + 2 < argc; i += 3) {
        int error = perform(argv[i], argv[i + 1], argv[i + 2]) ? errno : 0;
        printf("%s %d\n", argv[i], error);
        if (error && !strcmp(argv[i], "if")) i += 3;
    }
}
