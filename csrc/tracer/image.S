/* The preload travels inside the launcher, which is then the only file that tracing needs. */
    .section .rodata
    .balign 16
    .globl preload_image, preload_image_end
preload_image:
    .incbin PRELOAD_FILE
preload_image_end:

    .section .note.GNU-stack, "", @progbits
