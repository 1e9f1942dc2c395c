/* Capturing the command's stdout and stderr while passing them on. xtrace.trace.spool reads the result. */
#pragma once

#include <poll.h>
#include <sys/stat.h>

#include "support/inherited.h"

/* A pipe or pseudo-terminal that stands between the command and one of our own streams. */
struct channel {
    int ours, theirs; /* -1 when unused or closed */
    bool stands_for_file;
    struct stat at_start; /* of the pipe, if it stands for a file */
};

struct output {
    struct channel channels[2]; /* for descriptors 1 and 2 */
    bool merged;                /* Both lead to one place, and share the first channel to keep their order. */
    int spool;
    bool spool_in_memory;
    size_t spooled;
    bool incomplete;    /* Some output was not passed on, or not kept. */
    int delivery_error; /* other than a closed pipe */
};

#define NO_OUTPUT ((struct output){.channels = {[0 ... 1] = {.ours = -1, .theirs = -1}}, .spool = -1})

/* Sets up the capture. With a `spool` of -1 it makes its own. Sets errno. */
bool open_output(struct output *output, const struct inherited *inherited, int spool);

void connect_command(const struct output *output);
void close_command_ends(struct output *output);
void copy_window_size(const struct output *output);

void watch_output(const struct output *output, struct pollfd out[2]);
void pump_ready(struct output *output, const struct pollfd polled[2]);

/* Passes on what is left. True if processes still hold the channels; one of ours then stays behind for them. */
bool finish_output(struct output *output);

/* Passes output on until nobody holds the channels, or the monotonic clock has reached the deadline. */
void await_output(struct output *output, int64_t deadline_ns);

/* Writes a spool to stdout and stderr. Sets errno. */
bool play_spool(int spool);
