#include "a.h"

int a_add(int x, int y) { return (x + y) % A_MODULUS; }
