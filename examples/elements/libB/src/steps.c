#include "b.h"

static const int exponents[] = {
#include "powers.h"
};

int b_sum_of_powers(int base) {
    int sum = 0;
    for (unsigned i = 0; i < sizeof exponents / sizeof *exponents; i++) sum = a_add(sum, b_power(base, exponents[i]));
    return sum;
}
