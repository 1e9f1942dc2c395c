/* Only what Python calls is visible outside the library. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(default)
#include "binding/binding.h"
#pragma GCC visibility pop
