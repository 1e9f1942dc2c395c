#include "wire.h"

#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "fail.h"
#include "shared/cleanup.h"

#define LENGTH_SIZE sizeof(uint32_t)
#define MESSAGE_LIMIT (64 << 20)

union control {
    struct cmsghdr header;
    char room[CMSG_SPACE(2 * sizeof(int))];
};

void add_field(struct message *message, char tag, const char *value) {
    size_t size = strlen(value) + 1;
    if (!message->size) message->size = LENGTH_SIZE;
    if (message->size + 1 + size > message->room) {
        message->room = 2 * (message->size + size) + 4096;
        message->data = allocate(message->data, message->room);
    }
    message->data[message->size] = tag;
    memcpy(message->data + message->size + 1, value, size);
    message->size += 1 + size;
}

void add_number(struct message *message, char tag, long value) {
    char text[24];
    snprintf(text, sizeof text, "%ld", value);
    add_field(message, tag, text);
}

struct message describe_request(char **arguments, const struct inherited *inherited) {
    struct message request = {0};
    for (; *arguments; arguments++) add_field(&request, 'a', *arguments);
    for (char **variable = environ; *variable; variable++) add_field(&request, 'e', *variable);
    FREE_AT_END char *cwd = getcwd(NULL, 0);
    add_field(&request, 'c', cwd ?: "");
    mode_t mask = umask(0);
    umask(mask);
    add_number(&request, 'u', mask);
    add_number(&request, 'p', getpid());
    char description[DESCRIPTION_SIZE];
    for (size_t i = 0; i < inherited->count; i++)
        if (describe_descriptor(inherited->numbers[i], description)) add_field(&request, 'd', description);
    return request;
}

bool send_message(int connection, struct message *message) {
    uint32_t length = (uint32_t)(message->size - LENGTH_SIZE);
    memcpy(message->data, &length, LENGTH_SIZE);
    struct iovec rest = {message->data, message->size};
    struct msghdr header = {.msg_iov = &rest, .msg_iovlen = 1};
    union control control = {0};
    size_t files_size = message->file_count * sizeof(int);
    if (files_size) {
        control.header =
            (struct cmsghdr){.cmsg_len = CMSG_LEN(files_size), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
        memcpy(CMSG_DATA(&control.header), message->files, files_size);
        header.msg_control = &control;
        header.msg_controllen = CMSG_SPACE(files_size);
    }
    while (rest.iov_len) {
        ssize_t sent = sendmsg(connection, &header, MSG_NOSIGNAL);
        if (sent < 0 && errno == EINTR) continue;
        if (sent < 0) return false;
        rest = (struct iovec){(char *)rest.iov_base + sent, rest.iov_len - (size_t)sent};
        header.msg_controllen = 0;
    }
    return true;
}

static bool receive_exactly(int connection, struct message *out, void *data, size_t size) {
    for (struct iovec rest = {data, size}; rest.iov_len;) {
        union control control = {0};
        struct msghdr header = {
            .msg_iov = &rest, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
        ssize_t received = recvmsg(connection, &header, MSG_CMSG_CLOEXEC);
        if (received < 0 && errno == EINTR) continue;
        if (received <= 0 || header.msg_flags & MSG_CTRUNC) return false;
        if (header.msg_controllen && control.header.cmsg_type == SCM_RIGHTS) {
            out->file_count = (control.header.cmsg_len - CMSG_LEN(0)) / sizeof(int);
            memcpy(out->files, CMSG_DATA(&control.header), out->file_count * sizeof(int));
        }
        rest = (struct iovec){(char *)rest.iov_base + received, rest.iov_len - (size_t)received};
    }
    return true;
}

bool receive_message(int connection, struct message *out) {
    uint32_t length;
    out->size = out->file_count = 0;
    if (!receive_exactly(connection, out, &length, LENGTH_SIZE) || !length || length > MESSAGE_LIMIT) return false;
    out->room = LENGTH_SIZE + length;
    out->data = allocate(out->data, out->room);
    if (!receive_exactly(connection, out, out->data + LENGTH_SIZE, length) || out->data[out->room - 1]) return false;
    out->size = out->room;
    return true;
}

char *next_field(const struct message *message, char tag, const char *previous) {
    size_t at = previous ? (size_t)(previous - message->data) + strlen(previous) + 1 : LENGTH_SIZE;
    for (; at < message->size; at += strlen(message->data + at) + 1)
        if (message->data[at] == tag) return message->data + at + 1;
    return NULL;
}
