/* The messages between the launcher and Python. src/xtrace/server/wire.py describes them. */
#pragma once

#include "inherited.h"

struct message {
    char *data; /* a 32-bit length, then the fields */
    size_t size, room;
    int files[2];
    size_t file_count;
};

void add_field(struct message *message, char tag, const char *value);
void add_number(struct message *message, char tag, long value);

/* What is known before the command runs. */
struct message describe_request(char **arguments, const struct inherited *inherited);

bool send_message(int connection, struct message *message);

/* False if the other side has gone, or sent something that is no message. */
bool receive_message(int connection, struct message *out);

/* The value of the next field with this tag, after the value `previous`, or from the start if that is NULL. */
char *next_field(const struct message *message, char tag, const char *previous);
