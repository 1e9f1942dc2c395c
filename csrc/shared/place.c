#include "place.h"

#include "text.h"

#define LINK_LIMIT 40

struct file_state state_of(const struct stat *status) {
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

static long open_place(struct subject *subject, int fd, const char *path, int flags) {
    long opened = sys(SYS_openat, fd, path, O_PATH | O_CLOEXEC | flags);
    if (opened == -EMFILE || opened == -ENFILE || opened == -ENOMEM)
        subject_incomplete(subject, "no descriptor was left to resolve ", path);
    return opened;
}

static char *real_path(struct subject *subject, int fd) {
    char *real = own_descriptor_path(subject, fd);
    if (!real) subject_incomplete(subject, "a path is too long to follow, or /proc is not mounted", "");
    return real;
}

static struct place describe(struct subject *subject, int fd) {
    struct place place = {.real = "", .link = ""};
    struct stat status;
    if (failed(sys(SYS_newfstatat, fd, "", &status, AT_EMPTY_PATH))) return place;
    place.state = state_of(&status);
    place.real = real_path(subject, fd) ?: "";
    if (S_ISLNK(status.st_mode)) {
        long length = sys(SYS_readlinkat, fd, "", subject->scratch, PATH_MAX - 1);
        if (!failed(length)) place.link = subject_keep(subject, (size_t)length);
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

/* Creating through a dangling link makes the file that the link names. */
static void follow_dangling_links(struct subject *subject, int fd, char *path) {
    char *target = subject->scratch;
    for (int count = 0; count < LINK_LIMIT; count++) {
        char *last = last_component(path);
        long length = sys(SYS_readlinkat, fd, path, target, PATH_MAX - 1);
        if (failed(length)) return;
        target[length] = 0;
        if (*target == '/') last = path;
        if (last - path + length >= PATH_MAX) {
            subject_incomplete(subject, "a path is too long to follow", "");
            return;
        }
        put_text(last, target);
    }
}

static const char *real_path_of_absent(struct subject *subject, struct name name, bool nofollow) {
    char *path = subject->scratch;
    size_t length = (size_t)(put_text(path, name.path) - path);
    subject_keep(subject, nofollow ? length : PATH_MAX);
    if (!nofollow) follow_dangling_links(subject, name.fd, path);

    char *last = last_component(path), first_letter = *last;
    *last = 0;
    long folder = open_place(subject, name.fd, *path ? path : ".", O_DIRECTORY);
    *last = first_letter;
    if (failed(folder)) return "";
    char *real = real_path(subject, (int)folder);
    sys(SYS_close, folder);
    if (!real) return "";
    char *end = real + strlen(real);
    subject->scratch = put_text(real[1] ? put_text(end, "/") : end, last) + 1;
    return real;
}

struct place find_place(struct subject *subject, struct name name, bool nofollow) {
    if (!*name.path) {
        if (!subject->tid) return describe(subject, name.fd);
        nofollow = false; /* We reach another's descriptor through its link in /proc. */
    }
    name = subject_locate(subject, name);
    long fd = open_place(subject, name.fd, name.path, nofollow ? O_NOFOLLOW : 0);
    if (failed(fd))
        return (struct place){.real = fd == -ENOENT ? real_path_of_absent(subject, name, nofollow) : "", .link = ""};
    struct place place = describe(subject, (int)fd);
    sys(SYS_close, fd);
    return place;
}

static bool was_removed(struct subject *subject, int fd, const char *path) {
    struct stat status;
    return ends_with(path, " (deleted)") && !subject_stat(subject, (struct name){fd, ""}, false, &status) &&
           !status.st_nlink;
}

bool spell_absolute(struct subject *subject, struct name name, struct piece out[SPELLING_PIECES]) {
    out[0] = out[1] = TEXT("");
    out[2] = TEXT(name.path);
    if (*name.path == '/') return true;

    const char *base = subject_descriptor_path(subject, name.fd);
    if (base && !*name.path) {
        out[0] = TEXT(base);
        return true;
    }
    if (base && *base == '/' && !was_removed(subject, name.fd, base)) {
        out[0] = TEXT(base);
        out[1] = TEXT(base[1] ? "/" : "");
        return true;
    }
    /* A removed folder is empty and stays so. Only a path that leaves it can find anything. */
    struct stat status;
    if (base ? after_prefix(name.path, "..") || after_prefix(name.path, "./..")
             : subject_stat(subject, (struct name){name.fd, ""}, false, &status) != -(subject->tid ? ENOENT : EBADF))
        subject_incomplete(subject, "cannot name the folder that this path is relative to: ", name.path);
    return false;
}
