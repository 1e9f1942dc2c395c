/* The status of each place that some paths lead through. It may hold more places than anyone will ask about. */
#include <stdlib.h>

#include "shared/sys.h"
#include "shared/text.h"
#include "status.h"

#define LINK_LIMIT 40
#define TOP 0
#define FAILED UINT32_MAX

struct place {
    size_t path, length; /* in `paths` */
    uint64_t hash;
    uint32_t folder;
    uint32_t target; /* where a link leads: itself for any other file, FAILED while the link is being followed */
};

/* The first place is the top folder, with an empty path. */
struct walk {
    struct xt_snapshot *out;
    struct place *places;
    uint32_t *table; /* Of places by folder and name, twice as long as their capacity. 0 is a free slot. */
    size_t capacity, paths_capacity, links_capacity;
    struct last_folder last_folder;
};

static bool resize(void *pointer, size_t size) {
    void *resized = realloc(*(void **)pointer, size);
    if (resized) *(void **)pointer = resized;
    return resized;
}

static bool make_room(char **text, size_t *capacity, size_t size) {
    return size <= *capacity || resize(text, *capacity = 2 * size);
}

static uint32_t *first_slot(const struct walk *walk, uint64_t hash) {
    return walk->table + (hash & (2 * walk->capacity - 1));
}

static uint32_t *next_slot(const struct walk *walk, uint32_t *slot) {
    return first_slot(walk, (uint64_t)(slot - walk->table) + 1);
}

static bool grow(struct walk *walk) {
    walk->capacity = walk->capacity ? 2 * walk->capacity : 512;
    free(walk->table);
    walk->table = calloc(2 * walk->capacity, sizeof *walk->table);
    if (!walk->table || !resize(&walk->places, walk->capacity * sizeof *walk->places) ||
        !resize(&walk->out->stamps, walk->capacity * sizeof *walk->out->stamps))
        return false;
    for (uint32_t index = 1; index < walk->out->count; index++) {
        uint32_t *slot = first_slot(walk, walk->places[index].hash);
        while (*slot) slot = next_slot(walk, slot);
        *slot = index;
    }
    return true;
}

static uint32_t follow(struct walk *walk, uint32_t folder, const char *path, const char *end, int depth);

static uint32_t follow_link(struct walk *walk, uint32_t link, int depth) {
    struct xt_snapshot *out = walk->out;
    char target[PATH_MAX];
    struct place place = walk->places[link];
    long length = sys(SYS_readlinkat, AT_FDCWD, out->paths + place.path, target, sizeof target - 1);
    size_t size = out->links_size + place.length + 1 + (size_t)length + 1;
    if (length <= 0 || depth == LINK_LIMIT || !make_room(&out->links, &walk->links_capacity, size)) return FAILED;
    target[length] = 0;
    put_text(put_text(out->links + out->links_size, out->paths + place.path) + 1, target);
    out->links_size = size;
    return follow(walk, *target == '/' ? TOP : place.folder, target, target + length, depth + 1);
}

/* Adds a place, and returns where it leads. */
static uint32_t add(struct walk *walk, struct place place, const char *name, size_t length, int depth) {
    struct xt_snapshot *out = walk->out;
    struct place folder = walk->places[place.folder];
    place.path = out->paths_size;
    place.length = folder.length + 1 + length;
    if (!make_room(&out->paths, &walk->paths_capacity, place.path + place.length + 1)) return FAILED;
    char *path = out->paths + place.path;
    memcpy(path, out->paths + folder.path, folder.length);
    path[folder.length] = '/';
    memcpy(path + folder.length + 1, name, length);
    path[place.length] = 0;
    out->paths_size += place.length + 1;

    uint32_t index = (uint32_t)out->count++;
    int32_t error = out->stamps[place.folder].error;
    out->stamps[index] = error ? (struct xt_stamp){.error = error} : read_status(&walk->last_folder, path);
    place.target = FAILED;
    walk->places[index] = place;
    uint32_t target = S_ISLNK(out->stamps[index].mode) ? follow_link(walk, index, depth) : index;
    return walk->places[index].target = target;
}

static uint32_t enter(struct walk *walk, uint32_t folder, const char *name, size_t length, int depth) {
    if (walk->out->count == walk->capacity && !grow(walk)) return FAILED;
    uint64_t hash = hash_bytes(folder, name, length);
    uint32_t *slot = first_slot(walk, hash);
    for (; *slot; slot = next_slot(walk, slot)) {
        const struct place *place = &walk->places[*slot];
        if (place->hash == hash && place->folder == folder &&
            place->length == walk->places[folder].length + 1 + length &&
            !memcmp(walk->out->paths + place->path + place->length - length, name, length))
            return place->target;
    }
    *slot = (uint32_t)walk->out->count;
    return add(walk, (struct place){.hash = hash, .folder = folder}, name, length, depth);
}

/* What is missing may have been a folder of the command's, so `..` leads out of it. No later command changes what
 * lies in /proc, so the walk does not go in. */
static uint32_t follow(struct walk *walk, uint32_t place, const char *path, const char *end, int depth) {
    for (size_t length; path < end && place != FAILED; path += length + 1) {
        length = (size_t)((const char *)(memchr(path, '/', (size_t)(end - path)) ?: end) - path);
        if (length == 2 && path[0] == '.' && path[1] == '.') place = walk->places[place].folder;
        else if (length > (*path == '.') && strcmp(walk->out->paths + walk->places[place].path, "/proc"))
            place = enter(walk, place, path, length, depth);
    }
    return place;
}

static bool follow_all(struct walk *walk, const char *paths, const char *end) {
    const char *last = paths;
    size_t last_length = 0;
    uint32_t folder = TOP;
    for (size_t size; paths < end; paths += size + 1) {
        size = strlen(paths);
        if (*paths != '/') continue;
        size_t length = (size_t)(strrchr(paths, '/') - paths);
        if (length != last_length || memcmp(paths, last, length)) folder = follow(walk, TOP, paths, paths + length, 0);
        last = paths;
        last_length = length;
        if (follow(walk, folder, paths + length, paths + size, 0) == FAILED) return false;
    }
    return true;
}

int xt_take_snapshot(const char *paths, size_t size, struct xt_snapshot *out) {
    *out = (struct xt_snapshot){0};
    struct walk walk = {.out = out};
    begin_statuses(&walk.last_folder);
    bool is_taken = grow(&walk) && make_room(&out->paths, &walk.paths_capacity, 1);
    if (is_taken) {
        walk.places[TOP] = (struct place){0};
        out->stamps[out->count++] = (struct xt_stamp){0};
        out->paths[out->paths_size++] = 0;
        is_taken = follow_all(&walk, paths, paths + size);
    }
    end_statuses(&walk.last_folder);
    free(walk.places);
    free(walk.table);
    return is_taken;
}

void xt_free_snapshot(struct xt_snapshot *snapshot) {
    free(snapshot->stamps);
    free(snapshot->paths);
    free(snapshot->links);
}
