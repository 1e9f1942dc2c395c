#include "instruction.h"

#include <stdbool.h>

/* A letter for each opcode, sixteen to a line as in the manuals' maps:
 *   .  nothing follows      b  8-bit immediate     z  16- or 32-bit immediate    v  16, 32 or 64 bits     a  an address
 *   m  ModRM                B  ModRM and b         Z  ModRM and z                g  ModRM, whose digit decides
 *   j  conditional jump     x  any other branch    p  prefix                     !  invalid, or handled apart */
static const char one_byte_map[] = "mmmmbz!!mmmmbz!!"
                                   "mmmmbz!!mmmmbz!!"
                                   "mmmmbzp!mmmmbzp!"
                                   "mmmmbzp!mmmmbzp!"
                                   "pppppppppppppppp"
                                   "................"
                                   "!!!mppppzZbB...."
                                   "jjjjjjjjjjjjjjjj"
                                   "BZ!Bmmmmmmmmmmmm"
                                   "..........!....."
                                   "aaaa....bz......"
                                   "bbbbbbbbvvvvvvvv"
                                   "BBxx!!BZ!.xxxx!x"
                                   "mmmm!!!.mmmmmmmm"
                                   "xxxxbbbbxx!x...."
                                   "p!ppx.gg......mg";

static const char two_byte_map[] = "mmmm!.....!x!m.!"
                                   "mmmmmmmmmmmmmmmm"
                                   "mmmm!!!!mmmmmmmm"
                                   "......!.!!!!!!!!"
                                   "mmmmmmmmmmmmmmmm"
                                   "mmmmmmmmmmmmmmmm"
                                   "mmmmmmmmmmmmmmmm"
                                   "BBBBmmm.mm!!mmmm"
                                   "jjjjjjjjjjjjjjjj"
                                   "mmmmmmmmmmmmmmmm"
                                   "...mBm!!...mBmmm"
                                   "mmmmmmmmmmBmmmmm"
                                   "mmBmBBBm........"
                                   "mmmmmmmmmmmmmmmm"
                                   "mmmmmmmmmmmmmmmm"
                                   "mmmmmmmmmmmmmmmm";

#define REX_W 8

static unsigned skip_modrm(const uint8_t *code, unsigned at, struct instruction *out) {
    unsigned mod = code[at] >> 6, base = code[at] & 7;
    at++;
    if (mod == 3) return at;
    if (mod == 0 && base == 5) out->relative_at = (uint8_t)at;
    if (base == 4) base = code[at++] & 7;
    return at + (mod == 1 ? 1 : mod == 2 || base == 5 ? 4 : 0);
}

static unsigned branch_operand_size(uint8_t opcode) {
    if (opcode == 0xe8 || opcode == 0xe9) return 4;
    if (opcode == 0xc2 || opcode == 0xca) return 2;
    return opcode == 0xcd || opcode == 0xeb || (opcode & 0xfc) == 0xe0;
}

/* Moves past the opcode, whether it is plain, escaped with 0F, or behind a VEX or EVEX prefix. */
static char read_opcode(const uint8_t *code, unsigned *at) {
    uint8_t first = code[(*at)++];
    unsigned map = 1;
    if (first == 0x0f) {
        if (code[*at] == 0x38 || code[*at] == 0x3a) map = code[(*at)++] == 0x38 ? 2 : 3;
    } else if (first == 0xc5 || first == 0xc4 || first == 0x62) {
        if (first != 0xc5) map = code[*at] & 7;
        *at += first == 0xc5 ? 1 : first == 0xc4 ? 2 : 3;
    } else {
        return one_byte_map[first];
    }
    uint8_t opcode = code[(*at)++];
    return map == 1 ? two_byte_map[opcode] : map == 2 ? 'm' : map == 3 ? 'B' : '!';
}

struct instruction decode_instruction(const uint8_t *code) {
    struct instruction out = {0};
    unsigned at = 0, word = 4;
    for (; at < LONGEST_INSTRUCTION && one_byte_map[code[at]] == 'p'; at++) {
        if (code[at] == 0x66) word = 2;
        out.rex = (code[at] & 0xf0) == 0x40 ? code[at] : 0;
    }
    if (out.rex & REX_W) word = 4;
    out.opcode_at = (uint8_t)at;
    uint8_t first = code[at];
    char form = read_opcode(code, &at);
    unsigned digit = code[at] >> 3 & 7;

    if (form == 'g') {
        if (first == 0xff && digit >= 2 && digit <= 5) out.kind = OTHER_BRANCH;
        form = first == 0xff || digit > 1 ? 'm' : first == 0xf6 ? 'B' : 'Z';
    }
    if (first == 0xc7 && digit == 7) out.kind = OTHER_BRANCH; /* xbegin */
    if (first == 0x0f && code[at - 1] == 0x05 && form == '.') out.kind = SYSTEM_CALL;

    switch (form) {
    case '.': break;
    case 'b': at += 1; break;
    case 'z': at += word; break;
    case 'v': at += out.rex & REX_W ? 8 : word; break;
    case 'a': at += 8; break;
    case 'm': at = skip_modrm(code, at, &out); break;
    case 'B': at = skip_modrm(code, at, &out) + 1; break;
    case 'Z': at = skip_modrm(code, at, &out) + word; break;
    case 'j':
        out.kind = CONDITIONAL_JUMP;
        at += first == 0x0f ? 4 : 1;
        break;
    case 'x':
        out.kind = OTHER_BRANCH;
        at += first == 0x0f ? 0 : branch_operand_size(first);
        break;
    default: return (struct instruction){0};
    }
    out.length = at <= LONGEST_INSTRUCTION ? (uint8_t)at : 0;
    return out;
}
