/* Sockets. The event's strings are the address and the call's name. `mode` is the family, `inode` is the socket, and
 * `device` holds what else a call was given. */
#include <linux/netlink.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <sys/un.h>

#include "decoders.h"
#include "place.h"
#include "text.h"

#define SOCKET_TYPE_MASK 0xf
#define MESSAGE_LIMIT 1024

static uint64_t socket_inode(struct tracee *tracee, const struct call *call) {
    struct stat status;
    return tracee_stat(tracee, (struct name){descriptor_argument(call, call->row->fd), ""}, false, &status)
               ? 0
               : status.st_ino;
}

static void log_socket(struct tracee *tracee, const struct call *call, struct event event, const struct piece *address,
                       size_t count) {
    struct piece pieces[SPELLING_PIECES + 2];
    uint64_t hash = hash_word(call->row->number, (uint64_t)event.error << 32 | event.mode);
    hash = hash_word(hash_word(hash, event.inode), event.device);
    for (size_t i = 0; i < count; i++) {
        pieces[i] = address[i];
        hash = hash_bytes(hash, address[i].data, address[i].size);
    }
    pieces[count++] = SEPARATOR;
    pieces[count++] = TEXT(call->row->name);
    event.op = OP_SOCKET;
    event.pid = tracee->pid;
    /* Connections are counted. */
    bool is_accepted = call->row->decoder == DECODE_ACCEPT && !event.error;
    if (is_accepted || !tracee_repeats(tracee, hash)) log_append(tracee->log, event, pieces, count);
}

/* Logs a new socket. A stream socket is idle until it connects or listens. Some others receive as soon as they
 * exist. */
void enter_socket(struct tracee *tracee, struct call *call) {
    uint64_t type = argument(call, 2) & SOCKET_TYPE_MASK, protocol = (uint32_t)argument(call, 3);
    struct event event = {.mode = (uint32_t)argument(call, 1), .device = protocol << 8 | type};
    if (type != SOCK_STREAM && type != SOCK_SEQPACKET) log_socket(tracee, call, event, NULL, 0);
}

static char *put_hex(char *out, const void *data, size_t size) {
    for (const uint8_t *byte = data; size--; byte++) {
        *out++ = "0123456789abcdef"[*byte >> 4];
        *out++ = "0123456789abcdef"[*byte & 15];
    }
    return out;
}

static void log_address(struct tracee *tracee, const struct call *call, struct event event, uint64_t at, size_t size) {
    struct {
        struct sockaddr_un address;
        char terminator;
    } given = {0};
    if (size > sizeof given.address) size = sizeof given.address;
    if (size && !tracee_read(tracee, at, &given, size)) return;

    event.mode = given.address.sun_family;
    if (call->row->number == SYS_getsockname && event.mode != AF_INET && event.mode != AF_INET6) return;
    event.inode = socket_inode(tracee, call);
    struct name name = {AT_FDCWD, given.address.sun_path};
    struct piece address[SPELLING_PIECES];
    if (event.mode == AF_UNIX && *name.path && spell_absolute(tracee, name, address)) {
        struct stat status;
        if (call->row->number == SYS_connect) event.error = error_of(tracee_stat(tracee, name, false, &status));
        log_socket(tracee, call, event, address, SPELLING_PIECES);
    } else {
        /* Python formats the other kinds of address. */
        address[0] =
            (struct piece){tracee->scratch, (size_t)(put_hex(tracee->scratch, &given, size) - tracee->scratch)};
        log_socket(tracee, call, event, address, 1);
    }
}

/* Logs a connect at once and without its result, since it may block. Any other call with an address is left to its
 * exit. */
bool enter_address(struct tracee *tracee, struct call *call) {
    if (call->row->number != SYS_connect) return true;
    log_address(tracee, call, (struct event){0}, argument(call, 2), (socklen_t)argument(call, 3));
    return false;
}

void exit_address(struct tracee *tracee, struct call *call, long result) {
    socklen_t size = call->row->data ? (socklen_t)argument(call, 3) : 0;
    bool asks = call->row->number == SYS_getsockname;
    if (asks && (failed(result) || !tracee_read(tracee, argument(call, 3), &size, sizeof size))) return;
    log_address(tracee, call, (struct event){.error = error_of(result)}, argument(call, call->row->data), size);
}

/* Logs an accept. With no supervisor to wait for it, the result stays unknown. */
bool enter_accept(struct tracee *tracee, struct call *call) {
    if (!tracee->tid) log_socket(tracee, call, (struct event){.error = EINPROGRESS}, NULL, 0);
    return tracee->tid;
}

void exit_accept(struct tracee *tracee, struct call *call, long result) {
    if (!failed(result)) log_socket(tracee, call, (struct event){.inode = socket_inode(tracee, call)}, NULL, 0);
}

/* Logs a send. A request to the kernel is logged with its type, if it stands alone. */
static void log_send(struct tracee *tracee, const struct call *call, uint64_t address, size_t size, struct iovec data) {
    struct nlmsghdr request;
    sa_family_t family;
    if (!address || !size || !tracee_read(tracee, address, &family, sizeof family)) return;
    bool is_request = family == AF_NETLINK && data.iov_len >= sizeof request &&
                      tracee_read(tracee, (uint64_t)data.iov_base, &request, sizeof request) &&
                      data.iov_len < request.nlmsg_len + sizeof request;
    log_address(tracee, call, (struct event){.device = is_request ? request.nlmsg_type : 0}, address, size);
}

/* Logs a send to an address. Any other is of no interest, since it follows a connect. */
void enter_send(struct tracee *tracee, struct call *call) {
    if (call->row->number == SYS_sendto) {
        struct iovec data = {(void *)argument(call, 2), argument(call, 3)};
        log_send(tracee, call, argument(call, 5), (socklen_t)argument(call, 6), data);
        return;
    }
    size_t count = call->row->number == SYS_sendmmsg ? (unsigned)argument(call, 3) : 1;
    struct msghdr message;
    for (size_t i = 0; i < count && i < MESSAGE_LIMIT; i++) {
        if (!tracee_read(tracee, argument(call, 2) + i * sizeof(struct mmsghdr), &message, sizeof message)) return;
        log_send(tracee, call, (uint64_t)message.msg_name, message.msg_namelen, (struct iovec){0});
    }
}
