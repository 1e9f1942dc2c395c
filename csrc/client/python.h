/* Starting Python: for a subcommand, as the resident server, or to serve this launcher alone. */
#pragma once

#include <sys/types.h>

__attribute__((noreturn)) void exec_python(char **argv);

void start_server(int listener);

/* Starts a Python for this launcher alone. Returns a connection to it, or -1. `wrapper` is its parent, a child of ours
 * that ends when it does. */
int start_private_python(pid_t *wrapper);
