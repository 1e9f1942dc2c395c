#include "instruction.h"
#include "preload/library.h"

#define SYSCALL_SIZE 2
#define EMIT(out, ...) emit(out, (const uint8_t[]){__VA_ARGS__}, sizeof((const uint8_t[]){__VA_ARGS__}))

static uint8_t *emit(uint8_t *out, const void *bytes, size_t size) {
    memcpy(out, bytes, size);
    return out + size;
}

static uint8_t *emit_word(uint8_t *out, int32_t word) { return emit(out, &word, sizeof word); }

static uint8_t *emit_distance(uint8_t *out, const uint8_t *target) {
    return emit_word(out, (int32_t)(target - out - 4));
}

static uint8_t *emit_jump(uint8_t *out, const uint8_t *target) { return emit_distance(EMIT(out, 0xe9), target); }

static uint8_t *emit_moved(uint8_t *out, const uint8_t *code, const uint8_t *end) {
    for (struct instruction instruction; code < end; code += instruction.length) {
        instruction = decode_instruction(code);
        const uint8_t *opcode = code + instruction.opcode_at, *next = code + instruction.length;
        int32_t distance = (int8_t)opcode[1];
        if (instruction.kind == CONDITIONAL_JUMP) {
            if (*opcode == 0x0f) memcpy(&distance, ++opcode + 1, sizeof distance);
            out = emit_distance(EMIT(out, 0x0f, 0x80 | (*opcode & 0xf)), next + distance);
            continue;
        }
        memcpy(out, code, instruction.length);
        if (instruction.relative_at) {
            memcpy(&distance, code + instruction.relative_at, sizeof distance);
            emit_word(out + instruction.relative_at, (int32_t)(distance + (code - out)));
        }
        out += instruction.length;
    }
    return out;
}

/* Writes a call of the hook. It uses %r11, which is free both before a `syscall` and at a function's start. */
static uint8_t *emit_hook_call(uint8_t *out) {
    out = EMIT(out, 0x48, 0x8d, 0x64, 0x24, 0x80);                           /* lea -128(%rsp), %rsp: the red zone */
    out = emit_word(EMIT(out, 0x41, 0xbb), (int32_t)(intptr_t)preload_hook); /* mov $preload_hook, %r11d */
    out = EMIT(out, 0x41, 0xff, 0xd3);                                       /* call *%r11 */
    return EMIT(out, 0x48, 0x8d, 0xa4, 0x24, 0x80, 0, 0, 0);                 /* lea 128(%rsp), %rsp */
}

size_t arch_redirect(uint8_t *code, const struct site *site, uint8_t *stub) {
    uint8_t *out = stub, *rest = code + site->size;
    if (site->kind == SITE_FUNCTION)
        out = emit_hook_call(emit_word(EMIT(out, 0xb8), site->number)); /* mov $..., %eax */
    out = emit_moved(out, code, rest);
    if (site->kind == SITE_SYSCALL)
        out = emit_distance(EMIT(emit_hook_call(out), 0x0f, 0x85), rest + SYSCALL_SIZE); /* jnz */
    out = emit_jump(out, rest);
    emit_jump(code + site->hop, stub);
    if (site->hop) EMIT(code, 0xeb, (uint8_t)(site->hop - 2)); /* jmp */
    return (size_t)(out - stub);
}
