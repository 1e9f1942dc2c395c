/* A command that traces itself is bubblewrap around another launcher. bubblewrap passes on no signal, and would take
 * the sandbox with it if it died of one. So it runs with them blocked, and we send them to its child. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* Blocks those signals. Call it before executing bubblewrap. */
void block_sandbox_signals(void);

void signal_sandbox(pid_t bubblewrap, int signal);
