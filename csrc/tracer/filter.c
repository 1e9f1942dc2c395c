#include "filter.h"

#include <assert.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "shared/fast_path.h"
#include "shared/syscall_table.h"

/* Without this flag, some kernels switch on costly mitigations that the command would not otherwise have. */
#define FILTER_FLAGS SECCOMP_FILTER_FLAG_SPEC_ALLOW
#define PROGRAM_LIMIT 1024
#define LOW_HALF(argument) (offsetof(struct seccomp_data, args) + 8 * ((argument) - 1))
#define HIGH_HALF(argument) (LOW_HALF(argument) + 4)

/* All that the filter needs to know of a row. */
struct rule {
    bool traced, may_lock;
    uint8_t marked, descriptors[2];
    struct condition when;
};

/* Numbers from `first` up to the next range's share a rule. */
struct range {
    uint32_t first;
    struct rule rule;
};

/* The program is written from its end, so that every jump's target is already there. A label counts from the end. */
struct program {
    struct sock_filter code[PROGRAM_LIMIT];
    unsigned size;
    uint32_t watched;
    unsigned trace;
    struct {
        struct rule rule;
        unsigned label;
    } tests[64];
    unsigned test_count;
};

static unsigned emit(struct program *program, uint16_t code, uint32_t value, unsigned if_true, unsigned if_false) {
    unsigned skip_true = if_true ? program->size - if_true : 0, skip_false = if_false ? program->size - if_false : 0;
    assert(program->size < PROGRAM_LIMIT && skip_true <= UINT8_MAX && skip_false <= UINT8_MAX);
    program->code[PROGRAM_LIMIT - ++program->size] =
        (struct sock_filter){code, (uint8_t)skip_true, (uint8_t)skip_false, value};
    return program->size;
}

static unsigned statement(struct program *program, uint16_t code, uint32_t value) {
    return emit(program, code, value, 0, 0);
}
static unsigned load(struct program *program, size_t offset) {
    return statement(program, BPF_LD | BPF_W | BPF_ABS, (uint32_t)offset);
}
static unsigned allow(struct program *program) { return statement(program, BPF_RET | BPF_K, SECCOMP_RET_ALLOW); }
static unsigned jump(struct program *program, unsigned label) {
    return statement(program, BPF_JMP | BPF_JA, program->size - label);
}

static unsigned branch(struct program *program, uint16_t test, uint32_t value, unsigned if_true, unsigned if_false) {
    return emit(program, BPF_JMP | test | BPF_K, value, if_true, if_false);
}

static unsigned emit_trace_unless_from_preload(struct program *program, unsigned trace) {
    size_t address = offsetof(struct seccomp_data, instruction_pointer);
    branch(program, BPF_JEQ, PRELOAD_BASE, allow(program), trace);
    statement(program, BPF_ALU | BPF_AND | BPF_K, ~(uint32_t)(PRELOAD_SIZE - 1));
    branch(program, BPF_JEQ, 0, load(program, address), trace);
    return load(program, address + 4);
}

static unsigned emit_watch_test(struct program *program, uint8_t argument, unsigned watched, unsigned unwatched) {
    branch(program, BPF_JSET, program->watched, watched, unwatched);
    statement(program, BPF_ALU | BPF_LSH | BPF_X, 0);
    statement(program, BPF_LD | BPF_IMM, 1);
    unsigned low_number = statement(program, BPF_MISC | BPF_TAX, 0);
    unsigned not_negative = branch(program, BPF_JGE, 31, program->watched >> 31 ? watched : unwatched, low_number);
    branch(program, BPF_JSET, 1U << 31, unwatched, not_negative);
    return load(program, LOW_HALF(argument));
}

static unsigned emit_tests(struct program *program, const struct rule *rule) {
    unsigned trace = jump(program, program->trace), next = trace, pass = allow(program);
    if (rule->descriptors[0]) {
        unsigned second = rule->descriptors[1] ? emit_watch_test(program, rule->descriptors[1], next, pass) : pass;
        next = emit_watch_test(program, rule->descriptors[0], next, second);
    }
    const struct condition *when = &rule->when;
    if (when->argument) {
        if (when->test == ANY_BIT) branch(program, BPF_JSET, when->values[0], next, pass);
        else branch(program, BPF_JEQ, when->values[0], next, branch(program, BPF_JEQ, when->values[1], next, pass));
        next = load(program, LOW_HALF(when->argument));
    }
    if (rule->may_lock) {
        static const uint32_t commands[] = {LOCK_COMMANDS};
        for (size_t i = 0; i < COUNT(commands); i++) next = branch(program, BPF_JEQ, commands[i], trace, next);
        next = load(program, LOW_HALF(2));
    }
    if (rule->marked) {
        branch(program, BPF_JEQ, ALREADY_LOGGED, pass, next);
        next = load(program, HIGH_HALF(rule->marked));
    }
    return next;
}

static bool same_rule(const struct rule *a, const struct rule *b) {
    return a->traced == b->traced && a->may_lock == b->may_lock && a->marked == b->marked &&
           a->descriptors[0] == b->descriptors[0] && a->descriptors[1] == b->descriptors[1] &&
           a->when.argument == b->when.argument && a->when.test == b->when.test &&
           !memcmp(a->when.values, b->when.values, sizeof a->when.values);
}

static unsigned tests_for(struct program *program, const struct rule *rule) {
    for (unsigned i = 0; i < program->test_count; i++)
        if (same_rule(&program->tests[i].rule, rule)) return program->tests[i].label;
    assert(program->test_count < COUNT(program->tests));
    program->tests[program->test_count].rule = *rule;
    return program->tests[program->test_count++].label = emit_tests(program, rule);
}

/* Writes the search for a call's number. A skipped call's path through here depends on its number alone, so the kernel
 * caches the result. */
static unsigned emit_search(struct program *program, const struct range *ranges, size_t count) {
    if (count == 1) return ranges->rule.traced ? jump(program, tests_for(program, &ranges->rule)) : allow(program);
    unsigned upper = emit_search(program, ranges + count / 2, count - count / 2);
    unsigned lower = emit_search(program, ranges, count / 2);
    return branch(program, BPF_JGE, ranges[count / 2].first, upper, lower);
}

static struct rule rule_for(long number, bool fast_path) {
    const struct syscall_row *row = syscall_row(number);
    if (!row) return (struct rule){0};
    struct rule rule = {.traced = true, .may_lock = number == SYS_fcntl, .when = row->when};
    /* The bootstrap opens the preload from outside it. */
    if (fast_path) rule.marked = number == SYS_openat || rule.may_lock ? 1 : marked_argument(row);
    if (row->decoder == DECODE_CLOCK) rule.marked = CLOCK_MARK_ARGUMENT;
    if (row_is_about_descriptors(row)) {
        rule.descriptors[0] = row->fd ?: row->source_fd;
        rule.descriptors[1] = row->fd ? row->source_fd : 0;
    }
    return rule;
}

static void build(struct program *program, bool fast_path) {
    static struct range ranges[LAST_KNOWN_SYSCALL + 2];
    size_t count = 0;
    for (uint32_t number = 0; number <= LAST_KNOWN_SYSCALL + 1; number++) {
        struct rule rule = rule_for(number, fast_path);
        if (!count || !same_rule(&rule, &ranges[count - 1].rule)) ranges[count++] = (struct range){number, rule};
    }

    program->trace = statement(program, BPF_RET | BPF_K, SECCOMP_RET_TRACE | FILTER_TAG);
    if (fast_path) program->trace = emit_trace_unless_from_preload(program, program->trace);
    for (size_t i = 0; i < count; i++)
        if (ranges[i].rule.traced) tests_for(program, &ranges[i].rule);
    emit_search(program, ranges, count);
    unsigned native = load(program, offsetof(struct seccomp_data, nr));
    branch(program, BPF_JEQ, ARCH_AUDIT, native, statement(program, BPF_RET | BPF_K, SECCOMP_RET_TRACE | FILTER_TAG));
    load(program, offsetof(struct seccomp_data, arch));
}

struct sock_fprog build_filter(uint32_t watched, bool fast_path) {
    static struct program program;
    program.size = program.test_count = 0;
    program.watched = watched;
    build(&program, fast_path);
    return (struct sock_fprog){(unsigned short)program.size, program.code + PROGRAM_LIMIT - program.size};
}

bool install_filter(uint32_t watched, bool fast_path) {
    struct sock_fprog filter = build_filter(watched, fast_path);
    if (!syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, FILTER_FLAGS, &filter)) return true;
    /* Only a privileged process may filter its calls and keep the effect of set-user-ID bits. */
    return errno == EACCES && !prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) &&
           !syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, FILTER_FLAGS, &filter);
}

/* Whether seccomp filters can be installed. Only a kernel that would take a filter gets as far as reading it. */
bool filters_work(void) {
    return syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, FILTER_FLAGS, NULL) < 0 && errno == EFAULT;
}
