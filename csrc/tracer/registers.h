/* A stopped thread's registers. The accessors are in arch/. */
#pragma once

#include <elf.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/ptrace.h>
#include <sys/types.h>
#include <sys/uio.h>
#include <sys/user.h>

typedef struct user_regs_struct registers;

static inline bool get_registers(pid_t tid, registers *out) {
    struct iovec room = {out, sizeof *out};
    /* A 32-bit program has a smaller set. */
    return !ptrace(PTRACE_GETREGSET, tid, NT_PRSTATUS, &room) && room.iov_len == sizeof *out;
}

static inline bool set_registers(pid_t tid, registers *values) {
    return !ptrace(PTRACE_SETREGSET, tid, NT_PRSTATUS, &(struct iovec){values, sizeof *values});
}

uint64_t *program_counter(registers *r);
uint64_t *stack_pointer(registers *r);
uint64_t *call_result(registers *r);
uint64_t *first_argument(registers *r);
long call_number(const registers *r);
void set_bootstrap_targets(registers *r, uint64_t program_entry, uint64_t preload_entry);
/* Sets the registers for `single_call` in bootstrap.S. Its fourth argument is 0. */
void set_single_call(registers *r, long number, uint64_t first, uint64_t second, uint64_t third);
void cancel_call(pid_t tid);
/* At a seccomp stop with the registers `r`: the thread makes this call instead. */
bool replace_call(pid_t tid, registers r, long number, uint64_t first, uint64_t second, uint64_t third);
/* When that call has returned: the thread starts its own again. */
void repeat_call(pid_t tid, registers r);

/* At a seccomp stop: the call is not made, and returns this. */
static inline void answer_call(pid_t tid, long result) {
    registers values;
    cancel_call(tid);
    if (!get_registers(tid, &values)) return;
    *call_result(&values) = (uint64_t)result;
    set_registers(tid, &values);
}
