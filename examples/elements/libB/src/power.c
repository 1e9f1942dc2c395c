#include "b.h"

int b_power(int base, int exponent) { return exponent ? a_multiply(base % A_MODULUS, b_power(base, exponent - 1)) : 1; }
