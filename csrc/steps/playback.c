/* Making a process write a hit's output and exit. Only its own descriptors have the right offsets and modes. */
#include <poll.h>
#include <unistd.h>

#include "launcher/fail.h"
#include "launcher/output.h"
#include "shared/cleanup.h"
#include "steps.h"
#include "tracer/memory.h"

#define BUFFER_SIZE (64 * 1024)

extern const uint64_t single_call[2];

struct playback {
    int spool, fd;
    off_t offset;
    size_t left; /* of the frame */
    bool was_writing;
    uint64_t code, buffer;
    size_t buffer_size;
};

static void make_call(struct task *task, long number, uint64_t first, uint64_t second, uint64_t third) {
    registers values;
    if (!get_registers(task->tid, &values)) return;
    *program_counter(&values) = task->playback->code;
    set_single_call(&values, number, first, second, third);
    set_registers(task->tid, &values);
    task->playback->was_writing = number == SYS_write;
}

static void write_next(struct task *task) {
    static char data[BUFFER_SIZE];
    struct playback *playback = task->playback;
    for (struct frame_header frame; !playback->left; playback->offset += sizeof frame) {
        if (pread(playback->spool, &frame, sizeof frame, playback->offset) != sizeof frame)
            return make_call(task, SYS_exit_group, 0, 0, 0);
        playback->fd = frame.fd;
        playback->left = frame.size;
    }
    size_t wanted = playback->left < playback->buffer_size ? playback->left : playback->buffer_size;
    ssize_t size = pread(playback->spool, data, wanted, playback->offset);
    if (size <= 0 || !write_memory(task->tid, playback->buffer, data, (size_t)size))
        return make_call(task, SYS_exit_group, EXIT_XTRACE_FAILED, 0, 0);
    make_call(task, SYS_write, (uint64_t)playback->fd, playback->buffer, (uint64_t)size);
}

/* A new stack has room below its pointer, unless the arguments are very many or its limit is low. */
static void place_buffer(struct task *task, uint64_t stack) {
    struct playback *playback = task->playback;
    char unused;
    bool has_room = read_memory(task->tid, stack - BUFFER_SIZE, &unused, 1);
    playback->buffer_size = has_room ? BUFFER_SIZE : (size_t)getpagesize();
    playback->buffer = has_room ? stack - BUFFER_SIZE : stack & -(uint64_t)getpagesize();
}

void begin_playback(struct task *task, int spool) {
    registers values = {0};
    get_registers(task->tid, &values);
    task->playback = allocate(NULL, sizeof *task->playback);
    *task->playback = (struct playback){.spool = spool, .code = *program_counter(&values) & -(uint64_t)getpagesize()};
    place_buffer(task, *stack_pointer(&values));
    write_code(task->tid, task->playback->code, single_call, COUNT(single_call));
    write_next(task);
}

void continue_playback(struct task *task) {
    struct playback *playback = task->playback;
    registers values;
    if (!get_registers(task->tid, &values)) return;
    long result = playback->was_writing ? (long)*call_result(&values) : 0;
    if (result == -EAGAIN) {
        write_memory(task->tid, playback->buffer, &(struct pollfd){playback->fd, POLLOUT, 0}, sizeof(struct pollfd));
        return make_call(task, SYS_ppoll, playback->buffer, 1, 0);
    }
    if (result < 0 && result != -EINTR) return make_call(task, SYS_exit_group, EXIT_FAILURE, 0, 0);
    if (result > 0) {
        playback->offset += result;
        playback->left -= (size_t)result;
    }
    write_next(task);
}

void end_playback(struct task *task) {
    close(task->playback->spool);
    free(task->playback);
    task->playback = NULL;
}
