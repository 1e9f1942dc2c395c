/* Making the launcher stand in for the command: signals reach the command once, and we stop and die as it does.
 *
 * A signal sent to the process group has reached the command already, and one sent to us alone has not. Nothing in the
 * signal tells which it was. But the supervisor is in the same group and blocks all signals. So we tell it of each
 * one, and it forwards those that it does not have pending itself. */
#pragma once

#include <signal.h>
#include <stdbool.h>

struct inherited_signals {
    sigset_t mask;
    struct sigaction child_action;
};

/* Blocks signals and saves their old state. Call it before forking. */
void block_signals(struct inherited_signals *saved);

/* In the command: restores that state. */
void restore_signals(const struct inherited_signals *saved);

/* In the supervisor: forwards the signals that have not reached the command. */
void forward_signals(pid_t command, bool is_sandbox);

/* In the launcher: starts to relay signals. SIGCHLD and SIGWINCH stay blocked but for `waiting_mask`. */
void relay_signals(pid_t supervisor, pid_t command, sigset_t *waiting_mask);

/* Ends the relaying. Returns whether any signal may have cut the command short. */
bool stop_relaying(const struct inherited_signals *saved);

void stop_like_command(int signal);
__attribute__((noreturn)) void end_like_command(int status);
