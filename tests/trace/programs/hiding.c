/* Does what its argument names, and then looks for the file "after". Exits with 77 if the kernel refuses. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static long forbid_getpid(void) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_getpid, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    return prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, code});
}

int main(int count, char **argv) {
    long result = 0, zeros[32] = {0};
    if (!strcmp(argv[1], "io_uring")) result = syscall(SYS_io_uring_setup, 1, zeros);
    if (!strcmp(argv[1], "unshare")) result = unshare(CLONE_NEWUSER | CLONE_NEWNS);
    if (!strcmp(argv[1], "clone3")) {
        long arguments[8] = {CLONE_NEWUSER | CLONE_NEWNS, 0, 0, 0, SIGCHLD};
        if ((result = syscall(SYS_clone3, arguments, sizeof arguments)) == 0) _exit(0);
        wait(NULL);
    }
    if (!strcmp(argv[1], "sibling") && (result = syscall(SYS_clone, CLONE_PARENT | SIGCHLD, 0, 0, 0, 0)) == 0) _exit(0);
    if (!strcmp(argv[1], "undumpable")) result = prctl(PR_SET_DUMPABLE, 0);
    if (!strcmp(argv[1], "undumpable-read")) {
        prctl(PR_SET_DUMPABLE, 0);
        _exit(read(0, zeros, 1) < 0);
    }
    char name[64] = "./link";
    if (!strcmp(argv[1], "readlink-in-place")) result = readlink(name, name, 32);
    if (!strcmp(argv[1], "readlink-over-end")) result = readlink(name, name + 2, 32);
    if (!strcmp(argv[1], "seccomp")) result = forbid_getpid();
#ifdef __x86_64__
    if (!strcmp(argv[1], "32-bit")) __asm__ volatile("int $0x80" : "=a"(result) : "a"(20));
    if (!strcmp(argv[1], "raw"))
        __asm__ volatile("mov $21, %%eax; syscall" : "=a"(zeros[0]) : "D"("raw"), "S"(0) : "rcx", "r11");
#endif
    access("after", F_OK);
    if (count > 2) execvp(argv[2], argv + 2);
    return result < 0 ? 77 : 0;
}
