#include "a.h"

int a_multiply(int x, int y) { return x * y % A_MODULUS; }
