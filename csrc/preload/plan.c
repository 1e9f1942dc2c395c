/* Choosing the sites of a library. */
#include "library.h"
#include "preload.h"

/* Whether a call is worth a site. Each patched page is a private copy that every process pays for, so rare calls are
 * left to the supervisor. */
static bool is_frequent(const struct syscall_row *row) {
    switch (row->decoder) {
    case DECODE_CLOCK: return row->number == SYS_times || row->number == SYS_getrusage;
    case DECODE_HOST: return row->op == OP_LIMIT;
    case DECODE_RANDOM:
    case DECODE_OPEN:
    case DECODE_CHDIR:
    case DECODE_GETCWD:
    case DECODE_EXEC:
    case DECODE_SEND:
    case DECODE_TRANSFER:
    case DECODE_DUPLICATE:
    case DECODE_LOOKUP:
    case DECODE_CHANGE: return row->op != OP_SET_XATTR;
    default: return false;
    }
}

bool site_is_wanted(int number) {
    if (number < 0) return true;
    const struct syscall_row *row = syscall_row(number);
    return PRELOAD->standalone ? row != NULL : row && is_frequent(row);
}

struct site *add_site(struct search *search, enum site_kind kind, const uint8_t *code, size_t size, int number) {
    struct plan *plan = search->plan;
    if (size > SITE_SIZE_LIMIT || plan->count == SITE_LIMIT) return NULL;
    struct site *site = &plan->sites[plan->count++];
    *site = (struct site){(uint32_t)(code - search->library->base), kind, (uint8_t)size, 0, (uint16_t)number, {0}};
    memcpy(site->code, code, size);
    if (kind == SITE_SYSCALL && number >= 0 && syscall_row(number))
        search->decoders |= 1U << syscall_row(number)->decoder;
    return site;
}

static bool add_function(struct search *search, const char *name, int number) {
    uint32_t count = search->plan->count;
    const uint8_t *function = find_symbol(search->library, name, STT_FUNC);
    if (function) arch_add_function_site(search, function, number);
    return search->plan->count > count;
}

/* Adds sites for the functions that format a time. ctime and ctime_r call these. */
static bool add_clock_functions(struct search *search) {
    return add_function(search, "localtime", FORMAT_TIME_CALL) &&
           add_function(search, "localtime_r", FORMAT_TIME_CALL) && add_function(search, "gmtime", FORMAT_TIME_CALL) &&
           add_function(search, "gmtime_r", FORMAT_TIME_CALL);
}

/* Adds sites for functions that make calls for the library itself. If one cannot be patched, those count as the
 * program's. */
static void add_functions_with_own_calls(struct search *search) {
    static const char makers[][12] = {"mkstemp", "mkstemps", "mkostemp", "mkostemps", "mkdtemp"};
    for (size_t i = 0; i < COUNT(makers); i++) add_function(search, makers[i], TEMPORARY_NAME_CALL);
    add_function(search, "_IO_file_doallocate", STDIO_BUFFER_CALL);
}

void make_plan(const struct library *library, enum role role, struct plan *plan) {
    struct search search = {.library = library, .plan = plan};
    arch_find_syscalls(&search);
    uint32_t essential = 1U << DECODE_OPEN | 1U << DECODE_LOOKUP | 1U << DECODE_TRANSFER;
    if (role == ROLE_LIBC) essential |= 1U << DECODE_CHANGE | 1U << DECODE_EXEC | 1U << DECODE_CHDIR;
    plan->coverage = (search.decoders & essential) == essential ? COVERS_FILES : 0;
    if (role != ROLE_LIBC) return;

    plan->coverage |= add_clock_functions(&search) ? COVERS_CLOCK : 0;
    /* secure_getenv and the library's own uses all come through here. */
    if (add_function(&search, "getenv", GETENV_CALL)) plan->coverage |= COVERS_GETENV;
    add_functions_with_own_calls(&search);
    if (find_symbol(library, "pthread_create", STT_FUNC)) plan->coverage |= COVERS_THREADS;
    const uint8_t *flag = find_symbol(library, "__libc_single_threaded", STT_OBJECT);
    /* In older versions, the flag that is kept up to date may be the program's copy. This one then stays false. */
    if (flag) plan->single_threaded = (uint32_t)(flag - library->base);
    if (PRELOAD->standalone) add_function(&search, "_exit", SYS_exit_group);
}
