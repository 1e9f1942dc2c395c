#include "decision_log.h"

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>

#include "shared/cleanup.h"
#include "shared/sys.h"

#define TEXT_LIMIT 1024
#define SECONDS_PER_DAY 86400

/* The file is opened for each line, since our processes close or renumber their descriptors. */
static char *path;

void open_decision_log(void) {
    const char *name = getenv("XTRACE_LOG");
    if (!name || !*name) return;
    FREE_AT_END char *cwd = *name == '/' ? strdup("") : getcwd(NULL, 0);
    if (!cwd || asprintf(&path, "%s/%s", cwd, name) < 0) path = NULL;
}

static int days_in_month(int year, int month) {
    bool is_leap = year % 4 == 0 && (year % 100 || year % 400 == 0);
    return month == 2 ? 28 + is_leap : 30 + (month + month / 8) % 2;
}

/* Writes a line's time and pid by hand, since gmtime would load the time zone and count its leap seconds. */
static int put_prefix(char *out) {
    int64_t now_ms = clock_ns(CLOCK_REALTIME) / 1000000;
    int day = (int)(now_ms / 1000 / SECONDS_PER_DAY), second = (int)(now_ms / 1000 % SECONDS_PER_DAY), month = 0;
    for (int length; day >= (length = days_in_month(1970 + month / 12, month % 12 + 1)); month++) day -= length;
    return sprintf(out, "%d-%02d-%02dT%02d:%02d:%02d.%03dZ %d launcher: ", 1970 + month / 12, month % 12 + 1, day + 1,
                   second / 3600, second / 60 % 60, second % 60, (int)(now_ms % 1000), getpid());
}

/* Writes a line such that neither a closed pipe nor a limit on file sizes kills us. */
static void write_without_signals(int fd, const char *line, size_t size) {
    sigset_t raised, mask;
    sigemptyset(&raised);
    sigaddset(&raised, SIGPIPE);
    sigaddset(&raised, SIGXFSZ);
    sigprocmask(SIG_BLOCK, &raised, &mask);
    if (write(fd, line, size) < 0) sigtimedwait(&raised, NULL, &(struct timespec){0});
    sigprocmask(SIG_SETMASK, &mask, NULL);
}

void log_decision(const char *format, ...) {
    if (!path) return;
    int error = errno;
    char text[TEXT_LIMIT], line[5 * TEXT_LIMIT];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);

    char *end = line + put_prefix(line);
    for (const unsigned char *next = (unsigned char *)text; *next; next++)
        end += sprintf(end, *next < ' ' || *next == 0x7f ? "\\x%02x" : "%c", *next);
    *end++ = '\n';
    CLOSE_AT_END int fd = open(path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NONBLOCK | O_NOCTTY, 0666);
    if (fd >= 0) write_without_signals(fd, line, (size_t)(end - line));
    errno = error;
}
