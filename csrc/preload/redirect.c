/* Patching a library by its plan. */
#include <sys/mman.h>

#include "library.h"
#include "preload.h"
#include "shared/text.h"

#define IDENTIFYING_SIZE 1024 /* the headers, and the build id that follows them */

static long map_memory(const void *near, size_t size) {
    return sys(SYS_mmap, near, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static bool plan_fits(const struct plan *plan, const struct library *library) {
    for (const struct site *site = plan->sites; site < plan->sites + plan->count; site++) {
        const uint8_t *code = library->base + site->offset;
        if (code < library->text || code + site->size > library->text_end || memcmp(code, site->code, site->size))
            return false;
    }
    return true;
}

/* The plan for a library from the shared log. NULL if another process is still making it, or there is no room. */
static const struct plan *shared_plan(const struct library *library, enum role role) {
    uint64_t identity = hash_bytes(2 * role + PRELOAD->standalone, library->base, IDENTIFYING_SIZE) | 1;
    struct plan *plans = plans_of(&PRELOAD->log);
    for (struct plan *plan = plans; plan < plans + PLAN_COUNT; plan++) {
        uint64_t owner = 0;
        if (__atomic_compare_exchange_n(&plan->library, &owner, identity, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {
            make_plan(library, role, plan);
            __atomic_store_n(&plan->ready, true, __ATOMIC_RELEASE);
            return plan;
        }
        if (owner == identity)
            return __atomic_load_n(&plan->ready, __ATOMIC_ACQUIRE) && plan_fits(plan, library) ? plan : NULL;
    }
    return NULL;
}

static bool within_reach(const uint8_t *stubs, size_t size, const struct library *library) {
    /* Half the reach, since a moved instruction may refer to the library's data. */
    return library->text_end - stubs < ARCH_STUB_REACH / 2 && stubs + size - library->text < ARCH_STUB_REACH / 2;
}

static unsigned apply_plan(const struct plan *plan, const struct library *library, enum role role) {
    uintptr_t page = PRELOAD->page_size, text = (uintptr_t)library->text & -page;
    size_t text_size = (uintptr_t)library->text_end - text, size = (plan->count * STUB_SIZE_LIMIT + page) & -page;
    uint8_t *stubs = (uint8_t *)map_memory(library->base - size, size);
    if (failed((long)stubs)) return 0;
    /* The text stays executable throughout: we may return into it, and a security policy may refuse to give it back. */
    if (!within_reach(stubs, size, library) || sys(SYS_mprotect, stubs, size, PROT_READ | PROT_WRITE | PROT_EXEC) ||
        sys(SYS_mprotect, text, text_size, PROT_READ | PROT_WRITE | PROT_EXEC)) {
        sys(SYS_munmap, stubs, size);
        return 0;
    }
    uint8_t *stub = stubs;
    for (const struct site *site = plan->sites; site < plan->sites + plan->count; site++)
        stub += arch_redirect((uint8_t *)library->base + site->offset, site, stub);
    sys(SYS_mprotect, stubs, size, PROT_READ | PROT_EXEC);
    sys(SYS_mprotect, text, text_size, PROT_READ | PROT_EXEC);
    if (role == ROLE_LOADER) PRELOAD->loader_stubs = (struct range){(uintptr_t)stubs, (uintptr_t)stub};
    else PRELOAD->libc_data = (struct range){(uintptr_t)library->data, (uintptr_t)library->data_end};
    if (plan->single_threaded) PRELOAD->single_threaded = (const char *)library->base + plan->single_threaded;
    return plan->coverage;
}

/* Brings back the file's own code. gVisor rewrites each system call instruction that has run, and we would miss
 * those. */
static bool restore_text(const struct library *library) {
    uintptr_t text = (uintptr_t)library->text & -PRELOAD->page_size;
    return !sys(SYS_madvise, text, (uintptr_t)library->text_end - text, MADV_DONTNEED);
}

unsigned redirect_library(uint8_t *base, enum role role) {
    struct library library;
    if (!read_library(base, &library)) return 0;
    if (role == ROLE_LOADER && PRELOAD->standalone && !restore_text(&library)) return 0;
    const struct plan *shared = shared_plan(&library, role);
    if (shared) return apply_plan(shared, &library, role);

    struct plan *own = (struct plan *)map_memory(NULL, sizeof *own);
    if (failed((long)own)) return 0;
    make_plan(&library, role, own);
    unsigned coverage = apply_plan(own, &library, role);
    sys(SYS_munmap, own, sizeof *own);
    return coverage;
}
