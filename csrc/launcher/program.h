/* Finding and starting the command's program. */
#pragma once

#include "tracer/session.h"

/* Executes the command as execvp does, and in the trace. `session` may be NULL. Exits with 126 or 127 on failure. */
__attribute__((noreturn)) void exec_command(struct session *session, char **argv);

/* Whether the program would not work under a supervisor: a debugger, or one that gains privileges. */
bool needs_preload_backend(const char *name);

/* Started through a link with a compiler's name, we become `xtrace --cache --` on the next such program in PATH.
 * Under any other name it returns. */
void follow_compiler_link(int count, char **argv);
