/* Code that the supervisor copies into a new program. It maps the preload and jumps there, or traps if it cannot.
 * %rbx is the program's entry point and %r12 the preload's. The image's path follows the code. */
#include <asm/unistd.h>

#include "fast_path.h"

    .section .rodata
    .globl bootstrap_start, bootstrap_end
bootstrap_start:
    movabs $(ALREADY_LOGGED << 32), %rdi
    lea .Lpath(%rip), %rsi
    xor %edx, %edx
    mov $__NR_openat, %eax
    syscall
    test %rax, %rax
    js 1f
    lea (%rdi, %rax), %r8
    mov $PRELOAD_BASE, %edi
    mov $PRELOAD_SIZE, %esi
    mov $5, %edx         /* PROT_READ | PROT_EXEC */
    mov $0x100002, %r10d /* MAP_FIXED_NOREPLACE | MAP_PRIVATE */
    xor %r9d, %r9d
    mov $__NR_mmap, %eax
    syscall
    mov %rax, %rsi
    mov %r8d, %edi
    mov $__NR_close, %eax
    syscall
    cmp $PRELOAD_BASE, %rsi
    jne 1f
    jmp *%r12
1:  int3
.Lpath:
bootstrap_end:

/* Makes one call and traps, in 16 bytes. The first instruction is there since exec's result overwrites that register. */
    .balign 16
    .globl single_call
single_call:
    mov %ebx, %eax
    syscall
    int3
    .balign 16

    .section .note.GNU-stack, "", @progbits
