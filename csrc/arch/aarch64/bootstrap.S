/* Code that the supervisor copies into a new program. It maps the preload and jumps there, or traps if it cannot.
 * x19 is the program's entry point and x20 the preload's. The image's path follows the code. */
#include <asm/unistd.h>

#include "fast_path.h"

    .section .rodata
    .balign 4
    .globl bootstrap_start, bootstrap_end
bootstrap_start:
    movz x4, #(ALREADY_LOGGED >> 16), lsl #48
    movk x4, #(ALREADY_LOGGED & 0xffff), lsl #32
    mov x0, x4
    adr x1, .Lpath
    mov x2, xzr
    mov x8, #__NR_openat
    svc 0
    tbnz x0, #63, 1f
    orr x4, x4, x0
    mov x0, #PRELOAD_BASE
    mov x1, #PRELOAD_SIZE
    mov x2, #5 /* PROT_READ | PROT_EXEC */
    mov x3, #2 /* MAP_PRIVATE */
    movk x3, #0x10, lsl #16 /* MAP_FIXED_NOREPLACE */
    mov x5, xzr
    mov x8, #__NR_mmap
    svc 0
    mov x1, x0
    mov w0, w4
    mov x8, #__NR_close
    svc 0
    mov x0, #PRELOAD_BASE
    cmp x0, x1
    b.ne 1f
    br x20
1:  brk 0
.Lpath:
bootstrap_end:

/* Makes one call and traps, in 16 bytes. The first instruction is there since exec's result overwrites that register. */
    .balign 16
    .globl single_call
single_call:
    mov x0, x19
    svc 0
    brk 0
    .balign 16

    .section .note.GNU-stack, "", @progbits
