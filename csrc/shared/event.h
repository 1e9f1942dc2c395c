/* The log's format. src/xtrace/trace/events.py says what each event means, and layout.py mirrors these structs. */
#pragma once

#include <stdint.h>

#define LOG_MAGIC "xtracelg"
#define LOG_VERSION 1

enum backend { BACKEND_AUTO, BACKEND_PTRACE, BACKEND_PRELOAD };

enum log_flag {
    LOG_CLOSED = 1, /* The command has ended; what survives it is no longer logged. */
    LOG_LOST = 2,
    LOG_INTERRUPTED = 4,
    LOG_SURVIVORS = 8,
    LOG_VIEW_CHANGED = 16, /* For some process, /proc may no longer be ours. */
    LOG_REFUSED_PTRACE = 32,
    LOG_NESTED = 64, /* A stretch of another log: it holds events of unrelated processes too. */
    LOG_STEPS = 128, /* It is a build. */
    /* Some process wrote to descriptor 1, or to 2. Copying either counts as both. */
    LOG_USED_STDOUT = 256,
    LOG_USED_STDERR = 512,
    LOG_USED_STDIN = 1024,    /* Some process read, copied or asked about descriptor 0. */
    LOG_THREADS_APART = 2048, /* Some thread may have a working directory of its own. */
    LOG_WINE = 1 << 16,       /* Some process has connected to a wineserver. */
};

/* The start of a log. Its events lie between the offsets `first` and `end`; `head` is where the next one goes. */
struct log_header {
    char magic[8];
    uint32_t version, backend;
    uint64_t first, end, capacity;
    int64_t started_ns, ended_ns;
    int32_t root, status;
    uint32_t flags;
    uint32_t watched;   /* A bit for each descriptor whose use is reported; the last stands for all higher ones too. */
    uint64_t unused[7]; /* The two below change all the time, and get cache lines of their own. */
    uint64_t head, unused_too[7];
    uint64_t epoch; /* Advances whenever a path may have come to mean something else. */
};

enum op {
    OP_READ = 1,
    OP_STAT,
    OP_PROBE,
    OP_READLINK,
    OP_LIST,
    OP_GET_XATTR,
    OP_EXEC,

    OP_WRITE = 16,
    OP_MKDIR,
    OP_MKNOD,
    OP_SYMLINK,
    OP_LINK,
    OP_RENAME,
    OP_UNLINK,
    OP_RMDIR,
    OP_CHMOD,
    OP_CHOWN,
    OP_UTIME,
    OP_SET_XATTR,
    OP_WINE_PLACE = 31, /* No change, but laid out as one: the file that a request names, before or after it. */

    OP_FD_READ = 32,
    OP_FD_WRITE,
    OP_FD_ESCAPE,
    OP_SOCKET,
    OP_CLOCK,
    OP_GETCWD,
    OP_UNAME,
    OP_SIGNAL,
    OP_OUTSIDE,
    OP_OUTPUT, /* In a build: an OP_FD_WRITE with its data. */
    OP_STEP,   /* What Python said of a step. `inode` is its id; `mode` is 1 if this stands for the step's events. */
    OP_SKIP,   /* A retired event. The `inode` bytes after it hold nothing that a reader needs, and may be a hole. */
    OP_WALL_CLOCK,
    OP_TIMER,
    OP_RANDOM,
    OP_FSTAT,
    OP_AFFINITY,
    OP_LIMIT,
    OP_LOCK,
    OP_GETENV,

    OP_WINE_THREAD = 61, /* The process's next events are those of the thread `inode`. */
    OP_WINE_REQUEST,     /* These two hold bytes, not strings. */
    OP_WINE_REPLY,

    /* These make the process tree. `device` is the time. */
    OP_BEGIN = 64, /* A launcher's child is about to run the command. `mode` is its parent; strings: cwd, "", argv. */
    OP_FORK,       /* `mode` is the parent, `inode` a further ancestor in case the parent never logged. */
    OP_START,      /* An exec succeeded. Strings: cwd, executable, argv. `inode` is 1 if all clock reads are seen. */
    OP_EXIT,       /* `mode` is the wait status. */
    OP_LAUNCH,     /* On the preload backend: an exec that an OP_START must follow, unless it fails. */
    OP_CLOCK_WATCHED,
    OP_INHERITED, /* One descriptor of the command, described as in a request. */
    OP_NESTED,    /* The process is a launcher: until an OP_BEGIN, what it and its children do is not the command's. */
    OP_INCOMPLETE,
    OP_ARRIVAL,          /* On the preload backend: the name by which a program that we have entered was executed. */
    OP_GETENV_WATCHED,   /* Each call of getenv will be logged, and each import of `environ`. */
    OP_GETENV_UNWATCHED, /* The process has another way to its variables after all. */
    OP_IMPORTS_ENVIRON,  /* The path of an object that the process has loaded. */

    /* Never in a log. Python derives these from the events of Wine. */
    OP_CASE_SEARCH = 58,
    OP_REGISTRY,
    OP_WINE_OBSTACLE,
};

enum event_flag {
    EVENT_NOFOLLOW = 1,
    EVENT_BY_DESCRIPTOR = 2,
    EVENT_CREATE = 4,
    EVENT_EXCLUSIVE = 8,
    EVENT_TRUNCATE = 16,
    EVENT_APPEND = 32,
    EVENT_READABLE = 64,
    EVENT_READ_ONLY = 128,
    EVENT_EXCHANGE = 256,
    EVENT_NOW = 512,
    EVENT_UNLINKED = 1024,
    EVENT_INTERPRETER = 2048,
    EVENT_KEEPS_MTIME = 4096,
    EVENT_FOR_LAUNCHER = 8192, /* It counts, although the process is a nested launcher. */
    EVENT_WAITS = 16384,
    EVENT_TEMPORARY_NAME = 32768,
};

enum event_state {
    EVENT_UNWRITTEN, /* Its writer was killed, or is still at it. */
    EVENT_PENDING,   /* Logged before a call that has not returned. */
    EVENT_DONE,
    EVENT_RETIRED, /* An OP_STEP stands for it. */
};

/* Followed by `length` bytes: for a change two file_states, and then strings with a NUL between them. */
struct event {
    uint32_t size; /* to the next event; a multiple of 8 */
    uint8_t op, state;
    uint16_t flags;
    int32_t pid, error;
    uint32_t mode, length;
    uint64_t device, inode;
};

/* What lstat said of a file just before a change. */
struct file_state {
    uint64_t mode; /* 0 if nothing is there */
    uint64_t device, inode, links;
    int64_t size, mtime_ns, ctime_ns;
};
