/* The preload's two ways in. */
    .text

/* The entry from the bootstrap, on a new program's untouched stack. x19 is the program's entry point. */
    .globl preload_entry
    .hidden preload_entry
preload_entry:
    mov x0, sp
    mov x1, x19
    bl start_injected
    mov x0, sp
    mov x1, x19

    .globl enter_program
    .hidden enter_program
enter_program:
    mov sp, x0
    mov x29, xzr
    mov x30, xzr
    mov x0, xzr /* The ABI's "no function to call at exit". */
    ret x1      /* Unlike a branch, this needs no landing pad. */

/* The entry from a stub, with a system call's registers. If the call was made, it returns two instructions further
 * on. */
    .globl preload_hook
    .hidden preload_hook
preload_hook:
    sub sp, sp, #176
    stp x0, x1, [sp]
    stp x2, x3, [sp, #16]
    stp x4, x5, [sp, #32]
    stp x8, x0, [sp, #48] /* number, result */
    stp x30, x18, [sp, #64] /* caller */
    stp x9, x10, [sp, #80]
    stp x11, x12, [sp, #96]
    stp x13, x14, [sp, #112]
    stp x15, x17, [sp, #128]
    stp x6, x7, [sp, #144]
    mrs x9, nzcv
    str x9, [sp, #160]
    mov x0, sp
    bl hook
    mov w16, w0
    ldr x9, [sp, #160]
    msr nzcv, x9
    ldp x6, x7, [sp, #144]
    ldp x15, x17, [sp, #128]
    ldp x13, x14, [sp, #112]
    ldp x11, x12, [sp, #96]
    ldp x9, x10, [sp, #80]
    ldp x30, x18, [sp, #64]
    ldr x8, [sp, #48]
    ldp x4, x5, [sp, #32]
    ldp x2, x3, [sp, #16]
    ldp x0, x1, [sp]
    tbz w16, #0, 1f
    ldr x0, [sp, #56]
    add x30, x30, #8
1:  add sp, sp, #176
    ret

    .section .note.GNU-stack, "", @progbits
