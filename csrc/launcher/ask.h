/* Asking Python what to do: the resident server if it answers, or else a process of our own. */
#pragma once

#include <sys/types.h>

#include "wire.h"

struct adviser {
    bool use_server, may_start_server;
    int connection; /* to the private process */
    pid_t keeper;   /* 0 if there is none */
};

/* Prints the reply's warnings. False if no Python would answer. */
bool ask(struct adviser *adviser, struct message *request, struct message *reply);

/* Steps go to a server or nowhere. */
bool ask_about_step(struct message *request, struct message *reply);

/* Lets a private process finish its work. */
void dismiss(struct adviser *adviser);
