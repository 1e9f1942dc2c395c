/* The x86-64 decoder agrees with objdump, whose wide listing of a library is on stdin. */
#include <string.h>

#include "arch/x86_64/instruction.c"
#include "check.h"

static bool has_word(const char *text, const char *words[]) {
    for (; *words; words++)
        if (strstr(text, *words)) return true;
    return false;
}

int main(void) {
    size_t understood = 0, all = 0;
    for (char line[1024]; fgets(line, sizeof line, stdin);) {
        char *hex = strchr(line, '\t'), *text = hex ? strchr(hex + 1, '\t') : NULL;
        if (!text || strstr(text, "(bad)")) continue;
        text[strcspn(text, "<#")] = 0;
        uint8_t code[2 * LONGEST_INSTRUCTION + 8] = {0};
        size_t length = 0;
        for (hex++; hex < text && *hex != ' '; hex += 3) code[length++] = (uint8_t)strtoul(hex, NULL, 16);
        if (code[0] == 0x9b) continue; /* objdump joins `fwait` to what follows. */

        struct instruction instruction = decode_instruction(code);
        all++;
        if (!instruction.length) continue;
        understood++;
        CHECK(instruction.length == length, "%s", line);
        CHECK(!instruction.relative_at == !strstr(text, "(%rip)"), "%s", line);
        CHECK((instruction.kind == SYSTEM_CALL) == !!strstr(text, "syscall"), "%s", line);
        const char *branches[] = {"\tj", " jmp", "call", "\tret", " ret", "\tloop", "xbegin", NULL};
        CHECK(instruction.kind != PLAIN || !has_word(text, branches), "%s", line);
    }
    CHECK(all > 100000 && understood > all - all / 1000, "%zu of %zu", understood, all);
}
