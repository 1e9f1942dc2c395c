/* A loaded library, and the places in it to redirect. */
#pragma once

#include <elf.h>

#include "shared/log.h"

#define SITE_SIZE_LIMIT 40
#define SITE_LIMIT 320
#define STUB_SIZE_LIMIT (3 * SITE_SIZE_LIMIT + 48) /* A short jump triples when it moves. */

/* These are not system calls, but the numbers that the stubs of some functions pass to the hook. */
enum { FORMAT_TIME_CALL = 0x7874, TEMPORARY_NAME_CALL, STDIO_BUFFER_CALL, GETENV_CALL };

enum role { ROLE_LOADER, ROLE_LIBC };
enum coverage { COVERS_FILES = 1, COVERS_CLOCK = 2, COVERS_GETENV = 4, COVERS_THREADS = 8 };

struct library {
    const uint8_t *base, *text, *text_end;
    const uint8_t *data, *data_end; /* its last writable segment */
    const uint8_t *unwind_index;
    const Elf64_Dyn *dynamic;
};

/* Instructions that move to a stub: those just before a system call, or those at the start of a function. */
struct site {
    uint32_t offset;
    enum site_kind { SITE_SYSCALL, SITE_FUNCTION } kind : 8;
    uint8_t size;
    int8_t hop;      /* If not 0, the jump to the stub has no room at the site, and lies this far from it. */
    uint16_t number; /* A function's stub enters the hook as if this call were made. */
    uint8_t code[SITE_SIZE_LIMIT];
};

/* The sites of one library. Finding them takes far longer than patching, so one process does it for the others. */
struct plan {
    uint64_t library; /* 0 while the place is free */
    uint32_t ready, coverage, count;
    uint32_t single_threaded; /* the offset of __libc_single_threaded, or 0 */
    struct site sites[SITE_LIMIT];
};

#define PLAN_COUNT ((LOG_WATCHED_FILES_OFFSET - LOG_PLANS_OFFSET) / sizeof(struct plan))

static inline struct plan *plans_of(const struct log *log) {
    return (struct plan *)((char *)log->header + LOG_PLANS_OFFSET);
}

struct search {
    const struct library *library;
    struct plan *plan;
    uint32_t decoders; /* a bit for each that some site is known to lead to */
};

/* DT_GNU_HASH. The buckets and then the chain follow the filter. */
struct gnu_hash_table {
    uint32_t bucket_count, first_symbol, filter_size, filter_shift;
    uint64_t filter[];
};

/* elf.c */
uint32_t gnu_hash(const char *name);
bool read_library(const uint8_t *base, struct library *out);
bool function_around(const struct library *library, const uint8_t *code, const uint8_t **start, const uint8_t **end);
const uint8_t *find_symbol(const struct library *library, const char *name, int type);

/* plan.c. A negative number means that it is not known. */
void make_plan(const struct library *library, enum role role, struct plan *plan);
bool site_is_wanted(int number);
/* Adds a site to the plan that is being made. NULL if there is no room for it. */
struct site *add_site(struct search *search, enum site_kind kind, const uint8_t *code, size_t size, int number);

/* redirect.c. Returns what is now covered. */
unsigned redirect_library(uint8_t *base, enum role role);

/* For each architecture. */
void arch_find_syscalls(struct search *search);
void arch_add_function_site(struct search *search, const uint8_t *function, int number);
/* Writes the stub and the jump to it. Returns the stub's size. */
size_t arch_redirect(uint8_t *code, const struct site *site, uint8_t *stub);
void preload_hook(void);
