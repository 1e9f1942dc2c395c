#include <b.h>
#include <stdio.h>

int clamp(int value, int limit);

int main(void) { printf("%d modulo %d\n", clamp(b_sum_of_powers(7), A_MODULUS), A_MODULUS); }
