/* The preload's two ways in. */
    .text

/* The entry from the bootstrap, on a new program's untouched stack. %rbx is the program's entry point. */
    .globl preload_entry
    .hidden preload_entry
preload_entry:
    mov %rsp, %rdi
    mov %rbx, %rsi
    call start_injected
    mov %rsp, %rdi
    mov %rbx, %rsi

    .globl enter_program
    .hidden enter_program
enter_program:
    mov %rdi, %rsp
    xor %ebp, %ebp
    xor %edx, %edx /* The ABI's "no function to call at exit". */
    jmp *%rsi

/* The entry from a stub, with the registers of a system call. It clears the zero flag if the call was made. */
    .globl preload_hook
    .hidden preload_hook
preload_hook:
    push %rbp
    mov %rsp, %rbp
    and $-16, %rsp
    push %rax /* keeps the stack aligned */
    push 8(%rbp) /* caller */
    push %rax /* result */
    push %rax /* number */
    push %r9
    push %r8
    push %r10
    push %rdx
    push %rsi
    push %rdi
    mov %rsp, %rdi
    call hook
    test %al, %al
    pop %rdi
    pop %rsi
    pop %rdx
    pop %r10
    pop %r8
    pop %r9
    pop %rax
    cmovnz (%rsp), %rax
    leave
    ret

    .section .note.GNU-stack, "", @progbits
