/* Runs a command where the call that its first argument names is refused, as some containers do. */
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

int main(int count, char **argv) {
    int refused = !strcmp(argv[1], "ptrace")             ? SYS_ptrace
                  : !strcmp(argv[1], "seccomp")          ? SYS_seccomp
                  : !strcmp(argv[1], "process_vm_readv") ? SYS_process_vm_readv
                                                         : SYS_close_range;
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, refused, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, code})) return 1;
    return execvp(argv[2], argv + 2);
}
