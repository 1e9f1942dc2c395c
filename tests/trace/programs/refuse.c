/* Runs a command where what its first argument names is refused, as some containers do. */
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#define CALL(name) {#name, __NR_##name, 0, BPF_JGE, 0}

/* A call is refused if the test holds for the lower half of that argument. */
static const struct refusal {
    const char *name;
    int number, argument, test;
    unsigned value;
} refusals[] = {
    CALL(ptrace), CALL(seccomp), CALL(process_vm_readv), CALL(process_vm_writev), CALL(close_range), CALL(kcmp),
    CALL(madvise), CALL(mremap), CALL(prctl), CALL(getcpu), CALL(sched_getaffinity), CALL(sendfile), CALL(statx),
    CALL(memfd_create), CALL(socketpair), CALL(setsid),
    {"seccomp-flags", SYS_seccomp, 1, BPF_JGT, 0},
    {"real-filter", SYS_seccomp, 2, BPF_JGT, 0}, /* A probe with no filter passes. */
    {"syscall-info", SYS_ptrace, 0, BPF_JEQ, 0x420e},
    {"code-changes", SYS_ptrace, 0, BPF_JEQ, 4},  /* PTRACE_POKETEXT */
    {"writable-code", SYS_mprotect, 2, BPF_JEQ, 7},
    {"subreaper", SYS_prctl, 0, BPF_JEQ, PR_SET_CHILD_SUBREAPER},
    {"supervisor", SYS_clone, 0, BPF_JEQ, 0},
};

int main(int count, char **argv) {
    const struct refusal *refusal = refusals;
    while (strcmp(refusal->name, argv[1]))
        if (++refusal == refusals + sizeof refusals / sizeof *refusals) return 1;
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, refusal->number, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args) + 8 * refusal->argument),
        BPF_JUMP(BPF_JMP | refusal->test | BPF_K, refusal->value, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){6, code})) return 1;
    return execvp(argv[2], argv + 2);
}
