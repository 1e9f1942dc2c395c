/* The xtrace executable. It starts and traces the command; what the options mean, Python decides. */
#include <stdlib.h>
#include <strings.h>
#include <sys/wait.h>
#include <unistd.h>

#include "ask.h"
#include "fail.h"
#include "job.h"
#include "python.h"
#include "server.h"

static char **find_separator(char **arguments) {
    while (*arguments && strcmp(*arguments, "--")) arguments++;
    return *arguments ? arguments : NULL;
}

static bool server_is_wanted(char **arguments, char **separator) {
    for (; arguments < separator; arguments++)
        if (!strcmp(*arguments, "--no-server")) return false;
    const char *refused = getenv("XTRACE_NO_SERVER") ?: "";
    return !*refused || !strcmp(refused, "0") || !strcasecmp(refused, "false") || !strcasecmp(refused, "no");
}

static int own_descriptor(const char *name) {
    int fd = strchr(name, '/') ? open(name, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666) : atoi(name);
    if (fd < 0 || fcntl(fd, F_SETFD, FD_CLOEXEC)) fail("cannot write to %s: %s", name, strerror(errno));
    return fd;
}

/* xtrace --bare LOG BACKEND [SPOOL] -- CMD...: for Python's own use, and for places that have no Python. */
static __attribute__((noreturn)) void run_bare(struct job *job, char **arguments, char **separator) {
    long count = separator - arguments;
    if (count < 2 || count > 3 || !parse_backend(arguments[1], &job->backend) || !job->argv[0])
        fail("usage: xtrace --bare LOG BACKEND [SPOOL] -- CMD...");
    int log = own_descriptor(arguments[0]), spool = count == 3 ? own_descriptor(arguments[2]) : -1;
    struct inherited inherited = list_inherited();
    job->inherited = &inherited;
    job->exact_times = true;
    job->is_wrapped = getpid() == 1;
    if (spool >= 0 && !open_output(&job->output, &inherited, spool)) fail("cannot capture output: %s", strerror(errno));
    run_job(job);
    if (job->log < 0 || !copy_log(job->log, log)) say("warning: cannot write the trace: %s", strerror(errno));
    end_job(job);
}

static char **list_fields(const struct message *message, char tag) {
    char **values = allocate(NULL, sizeof *values);
    size_t count = 0;
    for (char *value = NULL; (value = values[count] = next_field(message, tag, value));)
        values = allocate(values, (++count + 1) * sizeof *values);
    return values;
}

static void follow_launch(struct job *job, const struct message *launch, bool is_plain) {
    const char *backend = next_field(launch, 'L', NULL), *log_descriptor = next_field(launch, 'l', NULL);
    if (next_field(launch, 'a', NULL)) job->argv = list_fields(launch, 'a');
    if (!job->argv[0]) fail("no command follows --");
    if (log_descriptor) job->log_descriptor = atoi(log_descriptor);
    else if (!parse_backend(backend, &job->backend)) fail("unknown backend %s", backend);

    job->needs_descriptors = !is_plain || next_field(launch, 'o', NULL);
    for (const char *report = NULL; job->session.nested && (report = next_field(launch, 'o', report));)
        announce_report(&job->session, report);
    job->exact_times = next_field(launch, 'c', NULL);
    /* In a build, steps overhear what the command writes, and they would not hear it from us. */
    bool is_in_build = job->session.nested && log_has(&job->session.log, LOG_STEPS);
    if (job->exact_times && !is_in_build && !open_output(&job->output, job->inherited, -1)) {
        say("warning: cannot capture the command's output: %s", strerror(errno));
        job->output = NO_OUTPUT;
        job->output.incomplete = true;
    }
}

static void describe_outcome(struct message *request, const struct job *job) {
    add_number(request, 'r', WIFSIGNALED(job->status) ? -WTERMSIG(job->status) : WEXITSTATUS(job->status));
    if (job->interrupted) add_field(request, 'i', "");
    if (job->log >= 0) request->files[request->file_count++] = job->log;
    if (job->log >= 0 && job->output.spool >= 0) request->files[request->file_count++] = job->output.spool;
}

/* Returns the wait status to end with. */
static int follow_finish(const struct message *finish, int command_status) {
    if (finish->file_count && !play_spool(finish->files[0])) fail("cannot write the output: %s", strerror(errno));
    const char *code = next_field(finish, 'F', NULL);
    if (!code || !*code) return command_status;
    return atoi(code) < 0 ? -atoi(code) : W_EXITCODE(atoi(code) & 0xff, 0);
}

static bool is_plain_run(char **arguments) { return arguments[0][0] == '-' || !strcmp(arguments[0], "run"); }

/* Whether all that we do for the caller is to run the command where an enclosing trace sees it. */
static bool merely_runs(char **arguments, const struct message *launch) {
    return (is_plain_run(arguments) || !strcmp(arguments[0], "build")) && next_field(launch, 'L', NULL) &&
           !next_field(launch, 'l', NULL);
}

static void run_and_report(struct job *job, struct adviser *adviser, struct message *request) {
    if (job->step_request) name_private_server();
    if (job->step_request && !adviser->use_server) turn_to_private_server();
    job->plan_cache = plan_cache_path();
    run_job(job);
    remove_private_server();

    struct message finish = {0};
    describe_outcome(request, job);
    if (ask(adviser, request, &finish)) job->status = follow_finish(&finish, job->status);
    else if (job->needs_descriptors && job->status == 0)
        fail("the command ran, but Python did not answer, so nothing was reported");
    else say("warning: Python did not answer, so this run was not recorded");
}

int main(int count, char **argv) {
    static struct job job;
    job = (struct job){
        .own_argv = argv, .started_ns = clock_ns(CLOCK_REALTIME), .log_descriptor = -1, .output = NO_OUTPUT};
    char **arguments = argv + 1, **separator = count ? find_separator(arguments) : NULL;
    if (!separator) exec_python(argv);
    job.argv = separator + 1;
    fill_closed_descriptors();
    join_enclosing_session(&job.session);
    if (!strcmp(arguments[0], "--bare")) run_bare(&job, arguments + 1, separator);

    struct inherited inherited = list_inherited();
    job.inherited = &inherited;
    /* A server would become process 1's child, pass for a survivor of the command, and die with us. */
    struct adviser adviser = {.use_server = server_is_wanted(arguments, separator),
                              .may_start_server = !job.session.nested && getpid() != 1};
    struct message request = describe_request(arguments, &inherited), launch = {0};
    if (job.session.nested) add_field(&request, 'n', log_has(&job.session.log, LOG_STEPS) ? "build" : "");
    if (!ask(&adviser, &request, &launch)) fail("Python did not answer; `xtrace doctor` may tell why");
    if (!merely_runs(arguments, &launch)) announce_unseen_work(&job.session);
    if (!next_field(&launch, 'L', NULL)) {
        int status = follow_finish(&launch, 0);
        dismiss(&adviser);
        end_like_command(status);
    }

    follow_launch(&job, &launch, is_plain_run(arguments));
    add_field(&request, 's', next_field(&launch, 's', NULL) ?: "");
    if (next_field(&launch, 'k', NULL)) add_field(&request, 'k', "");
    if (next_field(&launch, 'b', NULL)) job.step_request = &request;
    run_and_report(&job, &adviser, &request);
    dismiss(&adviser);
    end_job(&job);
}
