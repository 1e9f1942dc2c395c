/* Putting the preload into a program that has just been executed. */
#pragma once

#include "registers.h"

#define BOOTSTRAP_WORDS 24

/* What undoes an injection whose bootstrap fails. */
struct injection {
    uint64_t address; /* 0 if there is none */
    uint64_t code[BOOTSTRAP_WORDS];
    registers registers;
};

/* Makes the file that processes map the preload from, at SUPERVISOR_PRELOAD_FD. */
bool publish_preload(void);

void inject_preload(pid_t tid, struct injection *injection);

/* Makes the preload of this process, if it has one, leave every call to the supervisor. */
void silence_preload(pid_t tid);

/* Makes the preload of a new process forget its parent's pid. Call it before that process runs. */
void forget_pid(pid_t child);

/* Handles a SIGTRAP. True if it came from a failed bootstrap, and the program is now back at its start. */
bool undo_failed_injection(pid_t tid, struct injection *injection);
