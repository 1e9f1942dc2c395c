#pragma once

#define A_MODULUS 1009

int a_add(int x, int y);
int a_multiply(int x, int y);
