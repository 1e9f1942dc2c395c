/* A command that traces itself is bubblewrap around another launcher. bubblewrap passes on no signal, and would take
 * the sandbox with it if it died of one. So it runs with them blocked, and we send them to its child. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* Before executing the wrapper. */
void shield_wrapper(void);

void signal_wrapped(pid_t wrapper, int signal);
