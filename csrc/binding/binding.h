/* What Python calls through cffi, which reads these declarations as they stand. */

struct xt_stamp {
    int32_t error;
    uint32_t mode;
    uint64_t device, inode;
    int64_t size, mtime_ns, ctime_ns;
    uint64_t links;
    int64_t mtime_s, ctime_s; /* Nanoseconds alone would not hold a time after the year 2262. */
};

/* lstat of `count` NUL-terminated paths that lie one after another. */
void xt_lstat_many(const char *paths, size_t count, void *stamps);

struct xt_snapshot {
    size_t count, paths_size, links_size;
    struct xt_stamp *stamps;
    char *paths; /* A real path for each stamp, each with a NUL after it. The first is empty and stands for nothing. */
    char *links; /* In the same way: the path of each link, and then its content. */
};

/* lstat of each place on the way to the absolute ones among `size` bytes of paths, each of which ends in a NUL.
 * Returns 0 if memory ran out, or a link could not be followed to its end. Free the snapshot in either case. */
int xt_take_snapshot(const char *paths, size_t size, struct xt_snapshot *out);
void xt_free_snapshot(struct xt_snapshot *snapshot);

/* Sets found[i] if the data holds the i-th of `count` texts, which lie one after another. 0 if memory ran out. */
int xt_find_texts(const char *data, size_t size, const char *texts, const size_t *sizes, size_t count, char *found);

/* Starts argv[0] with `descriptors` as its 0, 1, 2 and so on, and no others. A `umask` of -1 keeps ours.
 * Returns the pid, or -errno. */
int xt_spawn(char **argv, char **environment, const char *cwd, int umask, const int *descriptors, int count);
