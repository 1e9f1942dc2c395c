/* Just enough of x86-64 to tell where an instruction ends, and whether it can run at another address. */
#pragma once

#include <stdint.h>

#define LONGEST_INSTRUCTION 15

struct instruction {
    uint8_t length; /* 0 if it is not understood */
    enum { PLAIN, CONDITIONAL_JUMP, OTHER_BRANCH, SYSTEM_CALL } kind : 8;
    uint8_t relative_at; /* where a 32-bit displacement from the next instruction lies, or 0 */
    uint8_t opcode_at;
    uint8_t rex;
};

struct instruction decode_instruction(const uint8_t *code);
