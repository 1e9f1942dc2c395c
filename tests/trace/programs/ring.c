/* ring FLAGS [FILE]: polls a pipe through a ring as libuv does, then opens FILE through it. 77 if the kernel refuses. */
#include <fcntl.h>
#include <linux/io_uring.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

static struct io_uring_params parameters;
static struct io_uring_sqe *requests;
static char *queues;
static int ring;

static int submit(struct io_uring_sqe request) {
    unsigned *tail = (unsigned *)(queues + parameters.sq_off.tail), turn = *tail;
    requests[turn] = request;
    ((unsigned *)(queues + parameters.sq_off.array))[turn] = turn;
    __atomic_store_n(tail, turn + 1, __ATOMIC_RELEASE);
    syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS | IORING_ENTER_SQ_WAKEUP, 0, 0);
    return ((struct io_uring_cqe *)(queues + parameters.cq_off.cqes))[turn].res;
}

int main(int count, char **argv) {
    parameters.flags = atoi(argv[1]);
    if ((ring = syscall(SYS_io_uring_setup, 256, &parameters)) < 0) return 77;
    int access = PROT_READ | PROT_WRITE, ends[2];
    queues = mmap(0, parameters.sq_off.array + 256 * sizeof(unsigned), access, MAP_SHARED, ring, IORING_OFF_SQ_RING);
    requests = mmap(0, 256 * sizeof *requests, access, MAP_SHARED, ring, IORING_OFF_SQES);
    pipe(ends);
    struct epoll_event event = {.events = EPOLLIN};
    struct io_uring_sqe poll = {
        .opcode = IORING_OP_EPOLL_CTL, .fd = epoll_create1(0), .off = ends[0], .len = EPOLL_CTL_ADD, .addr = (long)&event};
    if (submit(poll) < 0) return 1;
    struct io_uring_sqe open = {.opcode = IORING_OP_OPENAT, .fd = AT_FDCWD, .addr = (long)argv[2]};
    return count > 2 && submit(open) < 0;
}
