/* Starting the loader over, as if the program had been executed without our variable.
 *
 * A loader that has seen an auditor has fixed the size of thread-local storage before it knows the program's libraries,
 * and those that need much of it, such as jemalloc, would not load. So far it has written only to its own data, to the
 * program's dynamic section and to the initial stack. */
#include <elf.h>
#include <sys/mman.h>

#include "preload.h"
#include "shared/text.h"

static void reset_data(uintptr_t base, const Elf64_Phdr *segments, size_t count) {
    uintptr_t page = PRELOAD->page_size;
    for (const Elf64_Phdr *segment = segments; segment < segments + count; segment++) {
        if (segment->p_type != PT_LOAD || !(segment->p_flags & PF_W)) continue;
        uintptr_t start = base + segment->p_vaddr, zeros = start + segment->p_filesz;
        sys(SYS_madvise, start & -page, start % page + segment->p_memsz, MADV_DONTNEED);
        if (segment->p_memsz > segment->p_filesz) memset((void *)zeros, 0, -zeros % page);
    }
}

static void reset_program(char **environment) {
    const Elf64_Phdr *segments = (const Elf64_Phdr *)auxiliary_value(environment, AT_PHDR);
    size_t count = auxiliary_value(environment, AT_PHNUM);
    uintptr_t base = 0;
    for (size_t i = 0; i < count; i++)
        if (segments[i].p_type == PT_PHDR) base = (uintptr_t)segments - segments[i].p_vaddr;
    reset_data(base, segments, count);
}

/* Undoes the loader's edits to the environment. Some loaders cut up GLIBC_TUNABLES where it lies, and point the
 * environment at a copy in their own data. */
static void reset_strings(char **environment) {
    for (char **variable = environment + 1; *variable; variable++) {
        char *original = variable[-1] + strlen(variable[-1]) + 1;
        if (*variable != original) put_text(original, *variable);
        *variable = original;
    }
}

static void drop_first_variable(char **environment) {
    uint64_t *word = (uint64_t *)environment;
    while ((word[0] = word[1])) word++;
    for (word++; (word[0] = word[1]) != AT_NULL; word += 2) word[1] = word[2];
    word[1] = 0;
}

void restart_loader(char **arguments, char **environment) {
    const Elf64_Ehdr *loader = (const Elf64_Ehdr *)auxiliary_value(environment, AT_BASE);
    reset_strings(environment);
    drop_first_variable(environment);
    reset_program(environment);
    reset_data((uintptr_t)loader, (const Elf64_Phdr *)((uintptr_t)loader + loader->e_phoff), loader->e_phnum);
    enter_program(arguments - 1, (uintptr_t)loader + loader->e_entry);
}
