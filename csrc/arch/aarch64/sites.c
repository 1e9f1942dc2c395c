/* Finding the C library's system calls. A site is the one instruction before an `svc`. */
#include "preload/library.h"

#define SVC 0xd4000001
#define LOOK_BACK 16
#define UNKNOWN (-1)

static bool runs_anywhere(uint32_t instruction) {
    bool branch_or_system = (instruction & 0x1c000000) == 0x14000000;
    bool takes_address = (instruction & 0x1f000000) == 0x10000000;
    bool loads_literal = (instruction & 0x3b000000) == 0x18000000;
    return !branch_or_system && !takes_address && !loads_literal;
}

/* Guesses a system call's number. A wrong guess costs speed only: the hook reads the real number, and a call that it
 * never gets is trapped. */
static int guess_number(const uint32_t *svc, const uint8_t *function) {
    for (const uint32_t *code = svc - 1; code >= svc - LOOK_BACK && (const uint8_t *)code >= function; code--) {
        if ((*code & 0x7fe0001f) == 0x52800008) return (int)(*code >> 5 & 0xffff); /* mov x8, #number */
        if ((*code & 0x7fe0ffff) == 0x2a0003e8) break;                             /* mov x8, a register */
    }
    return UNKNOWN;
}

void arch_find_syscalls(struct search *search) {
    const struct library *library = search->library;
    for (const uint32_t *code = (const uint32_t *)library->text + 1; (const uint8_t *)code < library->text_end;
         code++) {
        const uint8_t *start, *end;
        if (*code != SVC || !runs_anywhere(code[-1]) ||
            !function_around(library, (const uint8_t *)(code - 1), &start, &end))
            continue;
        int number = guess_number(code, start);
        if (site_is_wanted(number)) add_site(search, SITE_SYSCALL, (const uint8_t *)(code - 1), sizeof *code, number);
    }
}

void arch_add_function_site(struct search *search, const uint8_t *function, int number) {
    const uint32_t *code = (const uint32_t *)function;
    /* Hints (landing pads, return address signing) and the taking of addresses stay: they leave x0 as it is. */
    while ((*code & 0xfffff01f) == 0xd503201f || ((*code & 0x1f000000) == 0x10000000 && *code & 0x1f)) code++;
    if (runs_anywhere(*code)) add_site(search, SITE_FUNCTION, (const uint8_t *)code, sizeof *code, number);
}
