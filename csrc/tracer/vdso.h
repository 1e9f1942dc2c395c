/* Seeing clock reads that go through the vDSO, and so make no system call.
 *
 * Before a new program runs, the supervisor writes stubs into the unused end of its vDSO and points the vDSO's symbols
 * at them. The stubs keep a state for each clock. The first read is a real system call, which stops for the
 * supervisor. That changes the state, so that later reads go on to the kernel's own function. */
#pragma once

/* The stubs begin with a byte of state for each clock. Higher and negative ids share the last. */
#define VDSO_CLOCKS 16
#define CLOCK_UNREAD 0
#define CLOCK_IN_VDSO 1
#define CLOCK_BY_SYSCALL 2 /* The kernel's function would make a call anyway, so the stub makes a marked one. */

#ifndef __ASSEMBLER__
#include "shared/capture.h"

/* The start of arch/ARCH/vdso.S. Offsets count from here. */
struct vdso_stubs {
    uint8_t states[VDSO_CLOCKS];
    int32_t originals[4], entries[4]; /* for clock_gettime, gettimeofday, time and getrandom */
};

/* Installs the stubs, at the stop after an exec. False if the program's clock reads cannot be seen. `stubs` becomes
 * their address, or 0. */
bool watch_vdso(int tid, uint64_t *stubs);

/* Changes a clock's state, at the stop for a read of it that the instruction before `address` made. */
void note_clock_call(int tid, uint64_t stubs, const struct call *call, uint64_t address);

/* Turns the stubs off, so that they make no call that the vDSO would not make itself. */
void bypass_vdso_stubs(int tid, uint64_t stubs);
#endif
