/* Telling the calls that the loader and the C library make for themselves from those that they make for the program. */
#include "library.h"
#include "preload.h"
#include "shared/decoders.h"

/* How far a function's local variables can lie from the frame of the hook that its entry called. */
#define FRAME_REACH 1024
/* Where glibc's FILE holds its descriptor. We may be compiled with another library's headers. */
#define FILENO_OFFSET 112

void note_function_entry(const struct frame *frame) {
    /* A stream with no descriptor makes no call. */
    if (frame->number == STDIO_BUFFER_CALL && *(const int *)(frame->arguments[0] + FILENO_OFFSET) < 0) return;
    PRELOAD->entered.number = frame->number;
    PRELOAD->entered.frame = (uintptr_t)frame;
}

/* Whether a buffer is a local variable of that function. Another thread's call may come between. It has another stack,
 * so both then count as the program's. */
static bool is_local_of(long function, uintptr_t entered_frame, uint64_t buffer) {
    return PRELOAD->entered.number == function && buffer - entered_frame + FRAME_REACH < 2 * FRAME_REACH;
}

void find_purpose(const struct frame *frame, struct call *call) {
    uintptr_t entered = PRELOAD->entered.frame;
    /* One name may take several draws. */
    if (entered && !is_small_draw(call)) PRELOAD->entered.frame = 0;
    if (is_small_draw(call)) {
        /* Only malloc draws into the library's own data. */
        if (in_range(PRELOAD->libc_data, argument(call, 1))) call->purpose = FOR_LIBRARY;
        if (is_local_of(TEMPORARY_NAME_CALL, entered, argument(call, 1))) call->purpose = FOR_TEMPORARY_NAME;
    } else if (call->row->op == OP_STAT) {
        if (is_from_loader(frame) || is_local_of(STDIO_BUFFER_CALL, entered, argument(call, call->row->data)))
            call->purpose = FOR_LIBRARY;
    }
}
