/* The launcher stops when the command does, but whoever continues or kills the command may not know of the launcher.
 * So for as long as it is stopped, a child of its own watches the command. */
#pragma once

#include <sys/types.h>

/* With all signals blocked. Returns -1 if there is no room for another process. */
pid_t start_waker(pid_t command);

void end_waker(pid_t waker);
