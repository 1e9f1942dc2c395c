/* The xtrace executable. It asks Python what its arguments mean, runs the command, and reports how that went. */
#include <stdlib.h>
#include <strings.h>
#include <sys/wait.h>
#include <unistd.h>

#include "client/client.h"
#include "client/host.h"
#include "client/python.h"
#include "client/server.h"
#include "launcher/fixed_root.h"
#include "launcher/job.h"
#include "launcher/program.h"
#include "steps/steps.h"
#include "support/decision_log.h"
#include "support/fail.h"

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
    job->started_ns = clock_ns(CLOCK_REALTIME);
    job->exact_times = job->must_be_traced = true;
    job->in_sandbox = getpid() == 1;
    if (spool >= 0 && !open_output(&job->output, &inherited, spool)) fail("cannot capture output: %s", strerror(errno));
    run_job(job);
    if (job->log < 0 || !copy_log(job->log, log)) say("warning: cannot write the trace: %s", strerror(errno));
    end_job(job);
}

static char **list_fields(const struct message *message, enum field tag) {
    char **values = allocate(NULL, sizeof *values);
    size_t count = 0;
    for (char *value = NULL; (value = values[count] = next_field(message, tag, value));)
        values = allocate(values, (++count + 1) * sizeof *values);
    return values;
}

static void follow_launch(struct job *job, const struct message *launch, bool is_plain) {
    const char *backend = field(launch, FIELD_BACKEND) ?: "", *log_descriptor = field(launch, FIELD_LOG_DESCRIPTOR);
    if (field(launch, FIELD_LAUNCH_ARGUMENT)) job->argv = list_fields(launch, FIELD_LAUNCH_ARGUMENT);
    if (!job->argv[0]) fail("no command follows --");
    if (log_descriptor) job->log_descriptor = atoi(log_descriptor);
    else if (!strcmp(backend, "none")) job->needs_no_trace = true;
    else if (!parse_backend(backend, &job->backend)) fail("unknown backend %s", backend);

    job->must_be_traced = log_descriptor || field(launch, FIELD_REPORT);
    job->needs_descriptors = !is_plain || field(launch, FIELD_REPORT);
    for (const char *report = NULL; job->session.nested && (report = next_field(launch, FIELD_REPORT, report));)
        announce_report(&job->session, report);
    job->exact_times = field(launch, FIELD_CAPTURE);
    /* An enclosing build captures the command's own writes. It would not count ours, if we passed the output on. */
    bool is_in_build = job->session.nested && log_has(&job->session.log, LOG_STEPS);
    if (job->exact_times && !is_in_build && !open_output(&job->output, job->inherited, -1)) {
        say("warning: cannot capture the command's output: %s", strerror(errno));
        job->output = NO_OUTPUT;
        job->output.incomplete = true;
    }
}

static void describe_outcome(struct message *request, const struct job *job) {
    request->kind = REQUEST_COMMAND_END;
    add_number(request, FIELD_RETURNCODE, WIFSIGNALED(job->status) ? -WTERMSIG(job->status) : WEXITSTATUS(job->status));
    if (job->interrupted) add_field(request, FIELD_INTERRUPTED, "");
    if (job->log >= 0) request->files[request->file_count++] = job->log;
    if (job->log >= 0 && job->output.spool >= 0) request->files[request->file_count++] = job->output.spool;
}

/* Carries out a FINISH reply. Returns the wait status to end with. */
static int follow_finish(const struct message *finish, int command_status) {
    if (finish->file_count && !play_spool(finish->files[0])) fail("cannot write the output: %s", strerror(errno));
    const char *code = field(finish, FIELD_EXIT_WITH);
    if (!code) return command_status;
    return atoi(code) < 0 ? -atoi(code) : (atoi(code) & 0xff) << 8;
}

static bool is_plain_run(char **arguments) { return arguments[0][0] == '-' || !strcmp(arguments[0], "run"); }

/* Whether all that we do for the caller is to run the command where an enclosing trace sees it. */
static bool merely_runs(char **arguments, const struct message *launch) {
    return (is_plain_run(arguments) || !strcmp(arguments[0], "build")) && launch->kind == REPLY_LAUNCH &&
           !field(launch, FIELD_LOG_DESCRIPTOR);
}

static void run_and_report(struct job *job, struct client *client, struct message *request) {
    if (job->step_callbacks) name_private_server();
    if (job->step_callbacks && !client->use_server) turn_to_private_server();
    job->plan_cache = plan_cache_path();
    run_job(job);
    remove_private_server();

    struct message finish = {0};
    describe_outcome(request, job);
    if (ask(client, request, &finish)) job->status = follow_finish(&finish, job->status);
    else if (job->needs_descriptors && job->status == 0)
        fail("the command ran, but Python did not answer, so nothing was reported; try `xtrace doctor`");
    else say("warning: Python did not answer, so this run was not recorded");
}

static struct message start_command(const struct job *job, struct client *client, char **arguments,
                                    const char *real_workspace, struct message *reply) {
    struct message request = describe_launcher(arguments, job->inherited);
    add_host(&request, FIELD_HOST, 0);
    if (real_workspace) add_field(&request, FIELD_REAL_WORKSPACE, real_workspace);
    if (job->session.nested) add_field(&request, FIELD_NESTED, "");
    if (job->session.nested && log_has(&job->session.log, LOG_STEPS)) add_field(&request, FIELD_IN_BUILD, "");
    if (!ask(client, &request, reply)) fail("Python did not answer; `xtrace doctor` may tell why");
    return request;
}

/* Carries out a FIX_ROOT reply. Returns the launcher's arguments as they are in the new namespace. */
static char **follow_fix_root(struct job *job, struct client *client, const struct message *order) {
    /* No server outside sees what we will see, and one inside would serve this command alone. */
    close_client(client);
    client->use_server = false;
    show_workspace_at(field(order, FIELD_REAL_WORKSPACE), field(order, FIELD_FIXED_ROOT));
    if (chdir(field(order, FIELD_CWD))) fail("cannot enter %s: %s", field(order, FIELD_CWD), strerror(errno));
    environ = list_fields(order, FIELD_VARIABLE);
    char **arguments = list_fields(order, FIELD_ARGUMENT);
    job->argv = find_separator(arguments) + 1;
    job->started_ns = clock_ns(CLOCK_REALTIME);
    return arguments;
}

int main(int count, char **argv) {
    if (count) follow_compiler_link(count, argv);
    static struct job job;
    job = (struct job){.own_argv = argv, .log_descriptor = -1, .output = NO_OUTPUT};
    char **arguments = argv + 1, **separator = count ? find_separator(arguments) : NULL;
    /* A watch outlasts its runs, and starts a launcher for each. */
    if (!separator || !strcmp(arguments[0], "watch")) exec_python(argv);
    job.argv = separator + 1;
    fill_closed_descriptors();
    join_enclosing_session(&job.session);
    if (!strcmp(arguments[0], "--bare")) run_bare(&job, arguments + 1, separator);

    /* Before the start is taken, so that making the log's file is no change to a folder during the run. */
    open_decision_log();
    log_decision("started for %s%s", job.argv[0] ?: "no command", job.session.nested ? ", inside another trace" : "");
    job.started_ns = clock_ns(CLOCK_REALTIME);
    struct inherited inherited = list_inherited();
    job.inherited = &inherited;
    /* A server would become process 1's child, pass for a survivor of the command, and die with us. */
    struct client client = {.use_server = server_is_wanted(arguments, separator),
                            .may_start_server = !job.session.nested && getpid() != 1};
    struct message launch = {0}, request = start_command(&job, &client, arguments, NULL, &launch);
    if (launch.kind == REPLY_FIX_ROOT) {
        static struct message order;
        order = launch;
        launch = (struct message){0};
        free(request.fields);
        arguments = follow_fix_root(&job, &client, &order);
        request = start_command(&job, &client, arguments, field(&order, FIELD_REAL_WORKSPACE), &launch);
    }
    if (!merely_runs(arguments, &launch)) announce_unseen_work(&job.session);
    if (launch.kind != REPLY_LAUNCH) {
        int status = follow_finish(&launch, 0);
        close_client(&client);
        end_like_command(status);
    }

    follow_launch(&job, &launch, is_plain_run(arguments));
    add_field(&request, FIELD_STATE, field(&launch, FIELD_STATE) ?: "");
    if (launch.file_count) add_number(&request, FIELD_SUMMARY_DESCRIPTOR, launch.files[0]);
    if (field(&launch, FIELD_FOLLOW_STEPS)) job.step_callbacks = enable_steps(&request);
    run_and_report(&job, &client, &request);
    close_client(&client);
    end_job(&job);
}
