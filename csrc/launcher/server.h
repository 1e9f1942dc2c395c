/* Finding the resident server. */
#pragma once

#include <stdbool.h>

/* How long a server may take to pick up a request before we ask elsewhere. */
#define SERVER_PATIENCE_S 3

/* NULL if there is no private folder for it. */
const char *server_socket_path(void);

/* Returns a connection, or -1. */
int connect_to_server(bool may_start);
