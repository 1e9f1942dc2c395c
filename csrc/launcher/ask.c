#include "ask.h"

#include <poll.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "python.h"
#include "server.h"
#include "shared/cleanup.h"

#define PRIVATE_ATTEMPTS 2

static bool was_accepted(int connection, int timeout_ms) {
    /* After the shutdown the server cannot accept any more, so it never restores files behind our back. */
    if (poll(&(struct pollfd){connection, POLLIN, 0}, 1, timeout_ms) <= 0) shutdown(connection, SHUT_RD);
    char accepted;
    return recv(connection, &accepted, 1, 0) == 1;
}

static bool exchange(int connection, struct message *request, struct message *reply, int timeout_ms) {
    return connection >= 0 && send_message(connection, request) && was_accepted(connection, timeout_ms) &&
           receive_message(connection, reply) && !next_field(reply, 'P', NULL);
}

static bool ask_server(struct adviser *adviser, struct message *request, struct message *reply) {
    if (!adviser->use_server) return false;
    CLOSE_AT_END int connection = connect_to_server(adviser->may_start_server);
    return adviser->use_server = exchange(connection, request, reply, server_patience_s() * 1000);
}

static bool ask_privately(struct adviser *adviser, struct message *request, struct message *reply) {
    for (int attempt = 0; attempt < PRIVATE_ATTEMPTS; attempt++) {
        if (!adviser->keeper) adviser->connection = start_private_python(&adviser->keeper);
        if (exchange(adviser->connection, request, reply, -1)) return true;
        dismiss(adviser);
    }
    return false;
}

bool ask(struct adviser *adviser, struct message *request, struct message *reply) {
    if (!ask_server(adviser, request, reply) && !ask_privately(adviser, request, reply)) return false;
    for (const char *warning = NULL; (warning = next_field(reply, 'w', warning));)
        dprintf(STDERR_FILENO, "%s\n", warning);
    return true;
}

bool ask_about_step(struct message *request, struct message *reply) {
    struct adviser adviser = {.use_server = true, .may_start_server = true};
    return ask_server(&adviser, request, reply) && next_field(reply, 'V', NULL);
}

void dismiss(struct adviser *adviser) {
    if (!adviser->keeper) return;
    close(adviser->connection);
    if (adviser->keeper > 0) waitpid(adviser->keeper, NULL, __WALL);
    adviser->keeper = 0;
}
