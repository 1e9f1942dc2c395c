/* Asking Python what to do: the resident server if it answers, or else a private process. */
#pragma once

#include <sys/types.h>

#include "wire.h"

/* Where one launcher sends its requests. */
struct client {
    bool use_server, may_start_server;
    int connection; /* to the private process */
    pid_t wrapper;  /* the private process's parent, or 0 if there is none */
};

/* Sends a request, receives its reply and prints the reply's warnings. False if no Python would answer. */
bool ask(struct client *client, const struct message *request, struct message *reply);

/* Asks about a step. Such requests go to a server, never to a private process. */
bool ask_about_step(const struct message *request, struct message *reply);

/* Waits for the private process, if there is one, to finish its work. */
void close_client(struct client *client);
