/* Making a process write a hit's output and exit. Only its own descriptors have the right offsets and modes. */
#include <poll.h>
#include <unistd.h>

#include "shared/cleanup.h"
#include "steps.h"
#include "support/fail.h"
#include "support/spool.h"
#include "tracer/memory.h"

#define BUFFER_SIZE (64 * 1024)

extern const uint64_t single_call[2];

struct playback {
    pid_t tid;
    int spool, fd;
    off_t offset;
    size_t left; /* of the frame */
    bool was_writing;
    uint64_t code, buffer;
    size_t buffer_size;
};

static void make_call(struct playback *playback, long number, uint64_t first, uint64_t second, uint64_t third) {
    registers values;
    if (!get_registers(playback->tid, &values)) return;
    *program_counter(&values) = playback->code;
    set_single_call(&values, number, first, second, third);
    set_registers(playback->tid, &values);
    playback->was_writing = number == SYS_write;
}

static void write_next(struct playback *playback) {
    static char data[BUFFER_SIZE];
    for (struct frame_header frame; !playback->left; playback->offset += sizeof frame) {
        if (pread(playback->spool, &frame, sizeof frame, playback->offset) != sizeof frame)
            return make_call(playback, SYS_exit_group, 0, 0, 0);
        if (frame.fd == FRAME_EXIT) return make_call(playback, SYS_exit_group, frame.size, 0, 0);
        playback->fd = frame.fd;
        playback->left = frame.size;
    }
    size_t wanted = playback->left < playback->buffer_size ? playback->left : playback->buffer_size;
    ssize_t size = pread(playback->spool, data, wanted, playback->offset);
    if (size <= 0 || !write_memory(playback->tid, playback->buffer, data, (size_t)size))
        return make_call(playback, SYS_exit_group, EXIT_XTRACE_FAILED, 0, 0);
    make_call(playback, SYS_write, (uint64_t)playback->fd, playback->buffer, (uint64_t)size);
}

/* Chooses where the playback's buffer lies. A new stack has room below its pointer, unless the arguments are very many
 * or its limit is low. */
static void place_buffer(struct playback *playback, uint64_t stack) {
    char unused;
    bool has_room = read_memory(playback->tid, stack - BUFFER_SIZE, &unused, 1);
    playback->buffer_size = has_room ? BUFFER_SIZE : (size_t)getpagesize();
    playback->buffer = has_room ? stack - BUFFER_SIZE : stack & -(uint64_t)getpagesize();
}

struct playback *begin_playback(pid_t tid, int spool) {
    registers values = {0};
    get_registers(tid, &values);
    struct playback *playback = allocate(NULL, sizeof *playback);
    *playback =
        (struct playback){.tid = tid, .spool = spool, .code = *program_counter(&values) & -(uint64_t)getpagesize()};
    place_buffer(playback, *stack_pointer(&values));
    write_code(playback->tid, playback->code, single_call, COUNT(single_call));
    write_next(playback);
    return playback;
}

void continue_playback(struct playback *playback) {
    registers values;
    if (!get_registers(playback->tid, &values)) return;
    long result = playback->was_writing ? (long)*call_result(&values) : 0;
    if (result == -EAGAIN) {
        write_memory(playback->tid, playback->buffer, &(struct pollfd){playback->fd, POLLOUT, 0},
                     sizeof(struct pollfd));
        return make_call(playback, SYS_ppoll, playback->buffer, 1, 0);
    }
    if (result < 0 && result != -EINTR) return make_call(playback, SYS_exit_group, EXIT_FAILURE, 0, 0);
    if (result > 0) {
        playback->offset += result;
        playback->left -= (size_t)result;
    }
    write_next(playback);
}

void end_playback(struct playback *playback) {
    close(playback->spool);
    free(playback);
}
