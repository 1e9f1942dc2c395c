/* The messages between the launcher and Python. wire.def lists their kinds and fields.
 *
 * A message is a 32-bit length and then fields, each a one-byte tag, a text and a NUL. Files travel beside it. */
#pragma once

#include "support/inherited.h"

#define REQUEST(name, meaning)
#define REPLY(name, meaning)
#define FIELD(name, meaning) FIELD_##name,
enum field {
    NO_FIELD,
#include "wire.def"
    FIELD_COUNT
};
#undef REQUEST
#undef REPLY
#undef FIELD

#define REQUEST(name, meaning) REQUEST_##name,
#define REPLY(name, meaning) REPLY_##name,
#define FIELD(name, meaning)
enum message_kind {
    UNKNOWN_KIND,
#include "wire.def"
};
#undef REQUEST
#undef REPLY
#undef FIELD

/* A request or a reply. A zeroed one is empty. */
struct message {
    enum message_kind kind;
    char *fields; /* The kind is added to them as the message is sent. */
    size_t size, room;
    int files[2];
    size_t file_count;
};

const char *kind_name(enum message_kind kind);

void add_field(struct message *message, enum field tag, const char *value);
void add_number(struct message *message, enum field tag, long value);

/* The value of the next field with this tag, after the value `previous`, or from the start if that is NULL. */
char *next_field(const struct message *message, enum field tag, const char *previous);

/* The value of the first field with this tag, or NULL. */
static inline char *field(const struct message *message, enum field tag) { return next_field(message, tag, NULL); }

/* A COMMAND_START for this process. Each later request repeats its fields. */
struct message describe_launcher(char **arguments, const struct inherited *inherited);

bool send_message(int connection, const struct message *message);

/* Receives one message. False if the other side has gone, or sent something that is no message. */
bool receive_message(int connection, struct message *out);
