/* Finding the resident server. */
#pragma once

#include <stdbool.h>

/* How long a server may take to pick up a request before we ask elsewhere. */
int server_timeout_s(void);

/* The path of the server's socket. NULL if there is no private folder for it. */
const char *server_socket_path(void);

/* A file beside the sockets, for this launcher alone. NULL if there is no private folder. */
const char *plan_cache_path(void);

/* A build's steps need a server. Where the usual one will not do, they get one that no other launcher finds, and that
 * ends when its socket is removed. */
void name_private_server(void);
/* Switches to such a server. False if we had turned to it already. */
bool turn_to_private_server(void);
void remove_private_server(void);

/* Connects to the server. Returns a connection, or -1. */
int connect_to_server(bool may_start);
