#include "output.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <termios.h>

#include "shared/cleanup.h"
#include "shared/sys.h"
#include "support/files.h"
#include "support/spool.h"

#define SPOOL_MEMORY_LIMIT (8 << 20)
/* More than a pipe can have held when the command ended. Whatever follows comes from a survivor. */
#define DRAIN_LIMIT 32

static struct __attribute__((packed)) {
    struct frame_header header;
    char data[1 << 16];
} frame;

/* Opens a pseudo-terminal for a command that writes to a terminal, so that it keeps its colours and line buffering. */
static bool open_terminal(struct channel *channel, int fd) {
    struct termios settings;
    channel->ours = open("/dev/ptmx", O_RDWR | O_NOCTTY | O_CLOEXEC | O_NONBLOCK);
    if (channel->ours < 0 || unlockpt(channel->ours) || tcgetattr(fd, &settings)) return false;
    channel->theirs = ioctl(channel->ours, TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC);
    settings.c_oflag &= ~(tcflag_t)OPOST; /* The real terminal adds the carriage returns. */
    return channel->theirs >= 0 && !tcsetattr(channel->theirs, TCSANOW, &settings);
}

/* Gives a pipe the mode of the file that it stands for, so that any change of that mode shows. */
static void mirror_file(struct channel *channel, int fd) {
    struct stat file;
    channel->stands_for_file = !fstat(fd, &file) && S_ISREG(file.st_mode) &&
                               !fchmod(channel->ours, file.st_mode & 07777) &&
                               !fstat(channel->ours, &channel->at_start);
}

/* Gives the real file the mode, owner and times that the command gave the pipe. */
static void pass_on_attributes(struct output *output, int fd) {
    const struct channel *channel = &output->channels[fd - 1];
    const struct stat *old = &channel->at_start;
    struct stat now;
    if (!channel->stands_for_file || fstat(channel->ours, &now)) return;
    bool has_new_owner = now.st_uid != old->st_uid || now.st_gid != old->st_gid;
    /* Some kernels move a pipe's time with each write, but only within the run. */
    bool has_set_time =
        nanoseconds(now.st_mtim) < nanoseconds(old->st_mtim) || nanoseconds(now.st_mtim) > clock_ns(CLOCK_REALTIME);
    if ((has_new_owner && fchown(fd, now.st_uid, now.st_gid)) ||
        (now.st_mode != old->st_mode && fchmod(fd, now.st_mode & 07777)) ||
        (has_set_time && futimens(fd, (struct timespec[]){now.st_atim, now.st_mtim})))
        output->delivery_error = errno;
}

static bool open_pipe(struct channel *channel, int fd) {
    int ends[2];
    if (pipe2(ends, O_CLOEXEC)) return false;
    *channel = (struct channel){.ours = ends[0], .theirs = ends[1]};
    mirror_file(channel, fd);
    return !fcntl(channel->ours, F_SETFL, O_NONBLOCK);
}

static bool lead_to_one_place(void) {
    struct stat out, error;
    return !fstat(1, &out) && !fstat(2, &error) && out.st_dev == error.st_dev && out.st_ino == error.st_ino;
}

bool open_output(struct output *output, const struct inherited *inherited, int spool) {
    output->spool_in_memory = spool < 0;
    output->spool = spool < 0 ? memfd_create("xtrace-output", MFD_CLOEXEC) : spool;
    output->merged = spool < 0 && is_inherited(inherited, 1) && is_inherited(inherited, 2) && lead_to_one_place();
    for (int fd = 1; fd <= (output->merged ? 1 : 2); fd++) {
        struct channel *channel = &output->channels[fd - 1];
        if (is_inherited(inherited, fd) && !(isatty(fd) ? open_terminal(channel, fd) : open_pipe(channel, fd)))
            return false;
    }
    copy_window_size(output);
    return output->spool >= 0;
}

void connect_command(const struct output *output) {
    for (int fd = 1; fd <= 2; fd++) {
        int theirs = output->channels[output->merged ? 0 : fd - 1].theirs;
        if (theirs >= 0) dup2(theirs, fd);
    }
}

static void close_end(int *fd) {
    close_descriptor(fd);
    *fd = -1;
}

void close_command_ends(struct output *output) {
    for (int i = 0; i < 2; i++) close_end(&output->channels[i].theirs);
}

void copy_window_size(const struct output *output) {
    struct winsize size;
    for (int fd = 1; fd <= 2; fd++)
        if (output->channels[fd - 1].ours >= 0 && !ioctl(fd, TIOCGWINSZ, &size))
            ioctl(output->channels[fd - 1].ours, TIOCSWINSZ, &size);
}

static bool move_spool_to_disk(struct output *output) {
    CLOSE_AT_END int file = open(getenv("TMPDIR") ?: "/var/tmp", O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    if (file < 0) file = open("/tmp", O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    for (off_t done = 0; (size_t)done < output->spooled;)
        if (sendfile(file, output->spool, &done, output->spooled - (size_t)done) <= 0) return false;
    output->spool_in_memory = false;
    return dup3(file, output->spool, O_CLOEXEC) >= 0;
}

static bool spool_frame(struct output *output) {
    if (output->spool_in_memory && output->spooled > SPOOL_MEMORY_LIMIT && !move_spool_to_disk(output)) return false;
    output->spooled += sizeof frame.header + frame.header.size;
    return write_all(output->spool, &frame, sizeof frame.header + frame.header.size);
}

/* Passes on what the command has written to one stream. False if there was nothing to read. */
static bool pump(struct output *output, int fd) {
    int *ours = &output->channels[fd - 1].ours;
    if (*ours < 0) return false;
    ssize_t size = read(*ours, frame.data, sizeof frame.data);
    if (size <= 0) {
        if (size == 0) pass_on_attributes(output, fd);
        if (size == 0 || (errno != EAGAIN && errno != EINTR)) close_end(ours);
        return false;
    }
    frame.header.fd = (uint8_t)fd;
    frame.header.size = (uint32_t)size;
    if (!write_all(fd, frame.data, frame.header.size)) {
        /* The command's next write then fails too. */
        if (errno != EPIPE) output->delivery_error = errno;
        output->incomplete = true;
        close_end(ours);
    }
    if (!output->incomplete && !spool_frame(output)) output->incomplete = true;
    return true;
}

void watch_output(const struct output *output, struct pollfd out[2]) {
    for (int i = 0; i < 2; i++) out[i] = (struct pollfd){output->channels[i].ours, POLLIN, 0};
}

void pump_ready(struct output *output, const struct pollfd polled[2]) {
    for (int fd = 1; fd <= 2; fd++)
        if (polled[fd - 1].revents) pump(output, fd);
}

static bool any_open(const struct output *output) {
    return output->channels[0].ours >= 0 || output->channels[1].ours >= 0;
}

static __attribute__((noreturn)) void pump_for_survivors(struct output *output) {
    setsid();
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, NULL);
    int kept[2];
    for (int i = 0; i < 2; i++) kept[i] = output->channels[i].ours >= 0 ? output->channels[i].ours : 0;
    keep_only(kept, 2);
    point_at_null(0);
    for (int i = 0; i < 2; i++)
        if (output->channels[i].ours >= 0) output->channels[i].ours = 3 + i;
    output->incomplete = true;
    for (struct pollfd polled[2]; any_open(output); pump_ready(output, polled)) {
        /* A reader must see the end of a stream as soon as its last writer has gone. */
        for (int fd = 1; fd <= 2; fd++)
            if (output->channels[fd - 1].ours < 0) point_at_null(fd);
        watch_output(output, polled);
        poll(polled, 2, -1);
    }
    _exit(0);
}

void await_output(struct output *output, int64_t deadline_ns) {
    struct pollfd polled[2];
    for (int64_t left; any_open(output) && (left = deadline_ns - clock_ns(CLOCK_MONOTONIC)) > 0;) {
        watch_output(output, polled);
        if (poll(polled, 2, (int)(left / 1000000) + 1) > 0) pump_ready(output, polled);
    }
}

bool finish_output(struct output *output) {
    for (int fd = 1; fd <= 2; fd++) {
        int rounds = isatty(fd) ? 16 * DRAIN_LIMIT : DRAIN_LIMIT; /* A terminal hands over less at a time. */
        while (rounds-- && pump(output, fd)) {}
    }
    if (!any_open(output)) return false;
    if (fork() == 0) pump_for_survivors(output);
    for (int i = 0; i < 2; i++) close_end(&output->channels[i].ours);
    return true;
}

bool play_spool(int spool) {
    for (off_t offset = 0; pread(spool, &frame, sizeof frame.header, offset) == sizeof frame.header;) {
        offset += sizeof frame.header;
        for (size_t left = frame.header.size; left;) {
            ssize_t size = pread(spool, frame.data, left < sizeof frame.data ? left : sizeof frame.data, offset);
            if (size == 0) errno = EBADMSG;
            if (size <= 0 || !write_all(frame.header.fd == 2 ? 2 : 1, frame.data, (size_t)size)) return false;
            offset += size;
            left -= (size_t)size;
        }
    }
    return true;
}
