#include "plan_cache.h"

#include "preload/library.h"
#include "shared/cleanup.h"
#include "shared/text.h"

static uint64_t checksum(const struct plan *plans, size_t count) { return hash_bytes(0, plans, count * sizeof *plans); }

size_t load_plans(struct log *log, const char *path) {
    struct plan *plans = plans_of(log);
    struct {
        uint64_t count, checksum;
    } header;
    CLOSE_AT_END int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0 || read(fd, &header, sizeof header) != sizeof header || header.count > PLAN_COUNT) return 0;
    size_t size = header.count * sizeof *plans;
    if (read(fd, plans, size) == (ssize_t)size && checksum(plans, header.count) == header.checksum) return header.count;
    memset(plans, 0, size);
    return 0;
}

void save_plans(const struct log *log, const char *path, size_t loaded) {
    const struct plan *plans = plans_of(log);
    size_t count = loaded;
    while (count < PLAN_COUNT && plans[count].ready) count++;
    if (count == loaded) return;
    /* Libraries that were long since replaced must not fill the room for ever. */
    if (count > PLAN_COUNT / 2) count = 0;
    uint64_t header[] = {count, checksum(plans, count)};
    CLOSE_AT_END int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (fd >= 0 && (write(fd, header, sizeof header) < 0 || write(fd, plans, count * sizeof *plans) < 0)) unlink(path);
}
