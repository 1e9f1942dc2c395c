/* What a process can learn about its host, as the parts that xtrace.model.host.Host.parse reads. */
#pragma once

#include "wire.h"

/* Adds a process's view of the host to a message. `pid` is 0 for this process. The names are always those of our own
 * UTS namespace. False if some is not known. */
bool add_host(struct message *message, enum field tag, pid_t pid);
