#include "vdso.h"

#include <sys/auxv.h>
#include <unistd.h>

#include "memory.h"
#include "registers.h"
#include "shared/text.h"

#define STUB_WORD_LIMIT 32
#define SYMBOL_LIMIT 8 /* Each function may have two names. */

extern const char vdso_stubs_start[], vdso_stubs_end[];

/* All 64-bit programs get the same vDSO as we did, so what to change is worked out once, from ours. */
static struct {
    const Elf64_Ehdr *image;
    uint64_t offset; /* of the stubs, or 0 if there is no room for them */
    size_t word_count, symbol_count;
    union {
        struct vdso_stubs stubs;
        uint64_t words[STUB_WORD_LIMIT];
    };
    struct {
        uint64_t offset, value;
    } symbols[SYMBOL_LIMIT];
} patch;

static bool redirect_symbols(const Elf64_Shdr *table, const Elf64_Shdr *names) {
    static const char *const functions[] = {"clock_gettime", "gettimeofday", "time", "getrandom"};
    const char *image = (const char *)patch.image;
    const Elf64_Sym *symbol = (const Elf64_Sym *)(image + table->sh_offset);
    for (const Elf64_Sym *end = symbol + table->sh_size / sizeof *symbol; symbol < end; symbol++) {
        const char *name = image + names->sh_offset + symbol->st_name;
        name = after_prefix(name, "__vdso_") ?: after_prefix(name, "__kernel_") ?: name;
        for (size_t i = 0; i < COUNT(functions); i++) {
            if (strcmp(name, functions[i])) continue;
            if (patch.symbol_count == SYMBOL_LIMIT) return false;
            patch.stubs.originals[i] = (int32_t)(symbol->st_value - patch.offset);
            patch.symbols[patch.symbol_count].offset = (uint64_t)((const char *)&symbol->st_value - image);
            patch.symbols[patch.symbol_count++].value = patch.offset + (uint64_t)patch.stubs.entries[i];
        }
    }
    return true;
}

static bool plan_patch(void) {
    const Elf64_Ehdr *image = patch.image;
    const Elf64_Phdr *first_segment = (const Elf64_Phdr *)((const char *)image + image->e_phoff);
    const Elf64_Shdr *sections = (const Elf64_Shdr *)((const char *)image + image->e_shoff);
    size_t size = (size_t)(vdso_stubs_end - vdso_stubs_start), page = (size_t)getpagesize();
    uint64_t end = (image->e_shoff + image->e_shnum * sizeof *sections + page - 1) & -page;
    /* If the last page is nearly full, the stubs cover section headers, which only debuggers read. */
    patch.offset = end - size;
    if (size > sizeof patch.words || patch.offset < image->e_shoff || first_segment->p_vaddr) return false;
    memcpy(patch.words, vdso_stubs_start, size);
    patch.word_count = size / sizeof *patch.words;
    for (size_t i = 0; i < image->e_shnum; i++)
        if (sections[i].sh_type == SHT_DYNSYM) return redirect_symbols(&sections[i], &sections[sections[i].sh_link]);
    return false;
}

bool watch_vdso(int tid, uint64_t *stubs) {
    *stubs = 0;
    registers values;
    if (!get_registers(tid, &values)) return false;
    if (!patch.image && (patch.image = (const Elf64_Ehdr *)getauxval(AT_SYSINFO_EHDR)) && !plan_patch())
        patch.offset = 0;
    if (!patch.image) return true; /* The kernel has no vDSO, so every read is a system call. */

    uint64_t base = auxiliary_value_of(tid, AT_SYSINFO_EHDR);
    Elf64_Ehdr header;
    if (!patch.offset || !read_memory(tid, base, &header, sizeof header) ||
        memcmp(&header, patch.image, sizeof header) ||
        !write_code(tid, base + patch.offset, patch.words, patch.word_count))
        return false;
    *stubs = base + patch.offset;
    for (size_t i = 0; i < patch.symbol_count; i++)
        if (!write_code(tid, base + patch.symbols[i].offset, &patch.symbols[i].value, 1)) return false;
    return true;
}

/* Reads the stubs' states. False if the stubs are not there, as when the program has moved its vDSO. */
static bool read_states(int tid, uint64_t stubs, struct vdso_stubs *out) {
    return stubs && read_memory(tid, stubs, out, sizeof *out) &&
           !memcmp(out->originals, patch.stubs.originals, sizeof out->originals);
}

static void write_states(int tid, uint64_t stubs, const struct vdso_stubs *changed) {
    uint64_t words[VDSO_CLOCKS / sizeof(uint64_t)];
    memcpy(words, changed->states, sizeof words);
    write_code(tid, stubs, words, COUNT(words));
}

void note_clock_call(int tid, uint64_t stubs, const struct call *call, uint64_t address) {
    uint64_t offset = address - (stubs - patch.offset);
    struct vdso_stubs now;
    if (offset >= patch.offset + patch.word_count * sizeof *patch.words || !read_states(tid, stubs, &now)) return;
    uint32_t clock = call->row->number == SYS_clock_gettime ? (uint32_t)call->arguments[0] : CLOCK_REALTIME;
    if (clock >= VDSO_CLOCKS) clock = VDSO_CLOCKS - 1;
    for (int other = 0; other < VDSO_CLOCKS; other++)
        if (now.states[other] == CLOCK_UNREAD && clock_op(other) == clock_op((int)clock))
            now.states[other] = CLOCK_IN_VDSO;
    if (offset < patch.offset) now.states[clock] = CLOCK_BY_SYSCALL;
    write_states(tid, stubs, &now);
}

void bypass_vdso_stubs(int tid, uint64_t stubs) {
    struct vdso_stubs now;
    if (!read_states(tid, stubs, &now)) return;
    memset(now.states, CLOCK_IN_VDSO, sizeof now.states);
    write_states(tid, stubs, &now);
}
