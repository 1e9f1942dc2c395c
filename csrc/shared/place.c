#include "place.h"

#include "folder_names.h"
#include "text.h"

#define LINK_LIMIT 40

static struct file_state state_of(const struct stat *status) {
    return (struct file_state){
        .mode = status->st_mode,
        .device = status->st_dev,
        .inode = status->st_ino,
        .links = status->st_nlink,
        .size = status->st_size,
        .mtime_ns = nanoseconds(status->st_mtim),
        .ctime_ns = nanoseconds(status->st_ctim),
    };
}

static long open_place(struct tracee *tracee, int fd, const char *path, int flags) {
    long opened = sys(SYS_openat, fd, path, O_PATH | O_CLOEXEC | flags);
    if (opened == -EMFILE || opened == -ENFILE || opened == -ENOMEM)
        tracee_incomplete(tracee, "no descriptor was left to resolve ", path);
    return opened;
}

static char *real_path(struct tracee *tracee, int fd) {
    char *real = own_descriptor_path(tracee, fd);
    if (!real) tracee_incomplete(tracee, "a path is too long to follow, or /proc is not mounted", "");
    return real;
}

static struct place describe(struct tracee *tracee, int fd) {
    struct place place = {.real = "", .link = ""};
    struct stat status;
    if (failed(sys(SYS_newfstatat, fd, "", &status, AT_EMPTY_PATH))) return place;
    place.state = state_of(&status);
    place.real = real_path(tracee, fd) ?: "";
    if (S_ISLNK(status.st_mode)) {
        long length = sys(SYS_readlinkat, fd, "", tracee->scratch, PATH_MAX - 1);
        if (!failed(length)) place.link = tracee_keep(tracee, (size_t)length);
    }
    return place;
}

/* Drops final slashes, and returns where the last component starts. */
static char *last_component(char *path) {
    char *end = path + strlen(path);
    while (end > path + 1 && end[-1] == '/') *--end = 0;
    while (end > path && end[-1] != '/') end--;
    return end;
}

/* Follows links that lead nowhere, since creating through one makes the file that it names. */
static void follow_dangling_links(struct tracee *tracee, int fd, char *path) {
    char *target = tracee->scratch;
    for (int count = 0; count < LINK_LIMIT; count++) {
        char *last = last_component(path);
        long length = sys(SYS_readlinkat, fd, path, target, PATH_MAX - 1);
        if (failed(length)) return;
        target[length] = 0;
        if (*target == '/') last = path;
        if (last - path + length >= PATH_MAX) {
            tracee_incomplete(tracee, "a path is too long to follow", "");
            return;
        }
        put_text(last, target);
    }
}

static const char *real_path_of_absent(struct tracee *tracee, struct name name, bool nofollow) {
    char *path = tracee->scratch;
    size_t length = (size_t)(put_text(path, name.path) - path);
    tracee_keep(tracee, nofollow ? length : PATH_MAX);
    if (!nofollow) follow_dangling_links(tracee, name.fd, path);

    char *last = last_component(path), first_letter = *last;
    *last = 0;
    long folder = open_place(tracee, name.fd, *path ? path : ".", O_DIRECTORY);
    *last = first_letter;
    if (failed(folder)) return "";
    char *real = real_path(tracee, (int)folder);
    sys(SYS_close, folder);
    if (!real) return "";
    char *end = real + strlen(real);
    tracee->scratch = put_text(real[1] ? put_text(end, "/") : end, last) + 1;
    return real;
}

struct place find_place(struct tracee *tracee, struct name name, bool nofollow) {
    if (!*name.path) {
        if (!tracee->tid) return describe(tracee, name.fd);
        nofollow = false; /* We reach another's descriptor through its link in /proc. */
    }
    name = tracee_locate(tracee, name);
    long fd = open_place(tracee, name.fd, name.path, nofollow ? O_NOFOLLOW : 0);
    if (failed(fd))
        return (struct place){.real = fd == -ENOENT ? real_path_of_absent(tracee, name, nofollow) : "", .link = ""};
    struct place place = describe(tracee, (int)fd);
    sys(SYS_close, fd);
    return place;
}

/* Whether a folder that the kernel calls deleted is gone, and does not really have such a name. Its count of links does
 * not tell, since gVisor keeps that after a removal. */
static bool was_removed(struct tracee *tracee, int fd, const char *path) {
    struct stat status, named;
    return ends_with(path, " (deleted)") && !tracee_stat(tracee, (struct name){fd, ""}, false, &status) &&
           (tracee_stat(tracee, (struct name){AT_FDCWD, path}, false, &named) || named.st_ino != status.st_ino);
}

bool spell_absolute(struct tracee *tracee, struct name name, struct piece out[SPELLING_PIECES]) {
    out[0] = out[1] = TEXT("");
    out[2] = TEXT(name.path);
    if (*name.path == '/') return true;

    const char *base = remembered_descriptor_path(tracee, name.fd);
    if (base && !*name.path) {
        out[0] = TEXT(base);
        return true;
    }
    if (base && *base == '/' && !was_removed(tracee, name.fd, base)) {
        out[0] = TEXT(base);
        out[1] = TEXT(base[1] ? "/" : "");
        return true;
    }
    /* A removed folder is empty and stays so. Only a path that leaves it can find anything. */
    struct stat status;
    if (base ? after_prefix(name.path, "..") || after_prefix(name.path, "./..")
             : tracee_stat(tracee, (struct name){name.fd, ""}, false, &status) != -(tracee->tid ? ENOENT : EBADF))
        tracee_incomplete(tracee, "cannot name the folder that this path is relative to: ", name.path);
    return false;
}
