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

/* Starts argv[0] with `descriptors` as its 0, 1, 2 and so on, and no others. A `umask` of -1 keeps ours.
 * Returns the pid, or -errno. */
int xt_spawn(char **argv, char **environment, const char *cwd, int umask, const int *descriptors, int count);
