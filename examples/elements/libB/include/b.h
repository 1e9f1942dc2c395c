#pragma once

#include <a.h>

int b_power(int base, int exponent);
int b_sum_of_powers(int base);
