#include "preload/library.h"

#define SAVE_LINK 0xa9bf7bf0    /* stp x16, x30, [sp, #-16]! */
#define RESTORE_LINK 0xa8c17bf0 /* ldp x16, x30, [sp], #16 */

static uint32_t *emit_branch(uint32_t *out, const void *target) {
    *out = 0x14000000 | ((uint32_t)((const uint32_t *)target - out) & 0x03ffffff);
    return out + 1;
}

static uint32_t *emit_hook_call(uint32_t *out) {
    uint32_t address = (uint32_t)(uintptr_t)preload_hook;
    *out++ = SAVE_LINK;
    *out++ = 0x52800010 | (address & 0xffff) << 5; /* movz w16 */
    *out++ = 0x72a00010 | (address >> 16) << 5;    /* movk w16, lsl 16 */
    *out++ = 0xd63f0200;                           /* blr x16 */
    *out++ = RESTORE_LINK;
    return out;
}

/* Flushes new code to the instruction cache. The compiler's routine keeps a static variable, which we cannot have. */
static void publish(const uint32_t *code, const uint32_t *end) {
    for (; code < end; code++) __asm__ volatile("dc cvau, %0; dsb ish; ic ivau, %0" : : "r"(code) : "memory");
    __asm__ volatile("dsb ish; isb" : : : "memory");
}

size_t arch_redirect(uint8_t *site_code, const struct site *site, uint8_t *stub) {
    uint32_t *code = (uint32_t *)site_code, *out = (uint32_t *)stub;
    if (site->kind == SITE_FUNCTION) {
        *out++ = 0x52800008 | (uint32_t)site->number << 5; /* movz w8 */
        out = emit_hook_call(out);
        *out++ = *code;
        out = emit_branch(out, code + 1);
    } else {
        *out++ = *code;
        out = emit_branch(emit_hook_call(out), code + 1);
        *out++ = RESTORE_LINK; /* The hook returns here when it has made the call. */
        out = emit_branch(out, code + 2);
    }
    publish((uint32_t *)stub, out);
    publish(code, emit_branch(code, stub));
    return (size_t)((uint8_t *)out - stub);
}
