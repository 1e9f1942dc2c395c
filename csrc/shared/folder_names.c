#include "folder_names.h"

#include "text.h"

#ifndef STATX_TYPE /* Older versions of musl lack struct statx. */
#include <linux/stat.h>
#endif

#define WITHOUT_SYNC 0x4000 /* AT_STATX_DONT_SYNC */
#define MOUNT_ID 0x1000     /* STATX_MNT_ID */
#define MOUNT_ID_OFFSET 144 /* Older headers have padding there. */
#define WANTED (STATX_TYPE | STATX_INO | STATX_CTIME | STATX_NLINK | MOUNT_ID)

static bool identify_folder(struct tracee *tracee, int fd, struct folder_identity *out) {
    struct statx status;
    out->epoch = __atomic_load_n(&tracee->log->header->epoch, __ATOMIC_ACQUIRE);
    if (sys(SYS_statx, fd, "", AT_EMPTY_PATH | WITHOUT_SYNC, WANTED, &status)) return false;
    memcpy(&out->mount, (const char *)&status + MOUNT_ID_OFFSET, sizeof out->mount);
    out->device = (uint64_t)status.stx_dev_major << 32 | status.stx_dev_minor;
    out->inode = status.stx_ino;
    out->ctime_s = status.stx_ctime.tv_sec;
    out->ctime_ns = status.stx_ctime.tv_nsec;
    return (status.stx_mask & WANTED) == WANTED && S_ISDIR(status.stx_mode) && status.stx_nlink;
}

static struct folder_name *slot_for(struct tracee *tracee, const struct folder_identity *identity) {
    return &tracee->folder_names[hash_word(0, identity->inode) % FOLDER_NAME_COUNT];
}

void remember_member(struct tracee *tracee, int fd, const char *parent, const char *member) {
    struct folder_identity identity;
    if (!tracee->folder_names || strlen(parent) + 1 + strlen(member) >= sizeof tracee->folder_names->path ||
        !identify_folder(tracee, fd, &identity))
        return;
    struct folder_name *name = slot_for(tracee, &identity);
    name->identity = identity;
    put_text(put_text(put_text(name->path, parent), parent[1] ? "/" : ""), member);
}

const char *remembered_descriptor_path(struct tracee *tracee, int fd) {
    struct folder_identity identity;
    if (!tracee->folder_names || fd == AT_FDCWD || !identify_folder(tracee, fd, &identity))
        return tracee_descriptor_path(tracee, fd);
    struct folder_name *name = slot_for(tracee, &identity);
    if (*name->path && !memcmp(&name->identity, &identity, sizeof identity))
        return tracee_keep(tracee, (size_t)(put_text(tracee->scratch, name->path) - tracee->scratch));
    const char *path = tracee_descriptor_path(tracee, fd);
    if (path && strlen(path) < sizeof name->path) {
        name->identity = identity;
        put_text(name->path, path);
    }
    return path;
}
