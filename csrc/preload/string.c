/* The few functions of the C library that the compiler itself may call. */
#include <stdint.h>
#include <string.h>

void *memcpy(void *restrict to, const void *restrict from, size_t size) {
    char *out = to;
    const char *in = from;
    for (; size >= 8; size -= 8, out += 8, in += 8) __builtin_memcpy(out, in, 8);
    while (size--) *out++ = *in++;
    return to;
}

void *memset(void *to, int value, size_t size) {
    for (char *out = to; size--;) *out++ = (char)value;
    return to;
}

int memcmp(const void *left, const void *right, size_t size) {
    const unsigned char *a = left, *b = right;
    for (uint64_t one, other; size >= 8; size -= 8, a += 8, b += 8) {
        __builtin_memcpy(&one, a, 8);
        __builtin_memcpy(&other, b, 8);
        if (one != other) break;
    }
    for (; size--; a++, b++)
        if (*a != *b) return *a - *b;
    return 0;
}

size_t strlen(const char *text) {
    const char *end = text;
    while (*end) end++;
    return (size_t)(end - text);
}
