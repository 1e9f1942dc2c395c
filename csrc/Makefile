# Builds the launcher, which holds the tracer and the preload, and the library that Python loads.
CFLAGS ?= -O2
BUILD ?= ../build/$(ARCH)
OUT ?= ../src/xtrace/_native
PYTHON ?= ../.venv/bin/python
# Warnings are errors for us. Someone who installs with a newer compiler gets a build all the same.
WERROR ?= -Werror
ARCH := $(firstword $(subst -, ,$(shell $(CC) -dumpmachine)))

ifeq ($(wildcard arch/$(ARCH)),)
$(error xtrace runs on x86-64 and aarch64 Linux, not on $(ARCH))
endif

COMMON := -std=gnu11 -D_GNU_SOURCE -I. -Ishared -Iarch/$(ARCH) -MMD -MP -Wall -Wextra -Wshadow -Wmissing-prototypes $(WERROR)
# The preload takes no flags from outside: hardening and instrumentation would call a C library that it does not have.
PRELOAD_FLAGS := -O2 -fPIC -ffreestanding -include preload/hidden.h -fno-stack-protector -U_FORTIFY_SOURCE \
	-mgeneral-regs-only -fno-asynchronous-unwind-tables -fno-strict-aliasing \
	$(if $(filter aarch64,$(ARCH)),-mno-outline-atomics) \
	$(if $(findstring clang,$(shell $(CC) --version)),,-fno-tree-loop-distribute-patterns)
# A static launcher starts faster, ignores the command's LD_PRELOAD, and runs in any image.
STATIC ?= $(if $(filter /%,$(shell $(CC) -print-file-name=libc.a)),-static)

SHARED := $(wildcard shared/*.c)
TRACER_ARCH := $(addprefix arch/$(ARCH)/,registers.c bootstrap.S vdso.S)
PRELOAD := $(SHARED) $(wildcard preload/*.c) $(filter-out $(TRACER_ARCH),$(wildcard arch/$(ARCH)/*.[cS]))
LAUNCHER := $(SHARED) $(wildcard $(addsuffix /*.[cS],support tracer client steps launcher main)) $(TRACER_ARCH) $(EXTRA_SOURCES)

.PHONY: all native cross check fuzz
# In a checkout, the launcher also goes where an installer would put it.
all: native $(if $(wildcard ../.venv/bin),../.venv/bin/xtrace ../.venv/bin/xtrace-cache)
native: $(OUT)/xtrace $(OUT)/xtrace-cache $(OUT)/libxtrace.so $(OUT)/declarations.py $(OUT)/wire_table.py

$(BUILD)/preload/%.o: %
	@mkdir -p $(@D)
	$(CC) $(COMMON) $(PRELOAD_FLAGS) $(PRELOAD_CHECKS) -c $< -o $@

$(BUILD)/launcher/%.o: %
	@mkdir -p $(@D)
	$(CC) $(COMMON) $(CPPFLAGS) $(CFLAGS) -DPRELOAD_FILE='"$(BUILD)/preload.so"' -c $< -o $@

$(BUILD)/preload.so: $(PRELOAD:%=$(BUILD)/preload/%.o)
	$(CC) -shared -nostdlib -s -Wl,--no-undefined,-z,noseparate-code,-z,norelro,-e,preload_entry,-init,start_as_auditor $^ -o $@.new
	@# It is mapped as it lies in its file, into a range of fixed size.
	@! readelf -r $@.new | grep R_ && test $$(wc -c <$@.new) -le 65536 && mv $@.new $@

$(BUILD)/launcher/tracer/image.S.o: $(BUILD)/preload.so

# Each file is renamed into place, since the old one may be running.
$(OUT)/xtrace: $(LAUNCHER:%=$(BUILD)/launcher/%.o)
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(STATIC) $^ -o $@.new && mv $@.new $@

$(OUT)/xtrace-cache: $(BUILD)/launcher/cache_launcher/xtrace_cache.c.o
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(STATIC) -s $^ -o $@.new && mv $@.new $@

$(BUILD)/library/%.o: %
	@mkdir -p $(@D)
	$(CC) $(COMMON) $(CPPFLAGS) $(CFLAGS) -fPIC -fvisibility=hidden -c $< -o $@

$(OUT)/libxtrace.so: $(patsubst %,$(BUILD)/library/%.o,$(wildcard binding/*.c))
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(LDFLAGS) -shared $(filter %.o,$^) -o $@.new && mv $@.new $@

$(OUT)/declarations.py: binding/binding.h binding/declare.py
	@mkdir -p $(@D)
	'$(PYTHON)' binding/declare.py $< $@ >/dev/null && touch $@

$(OUT)/wire_table.py: client/wire.def client/generate_wire.py
	@mkdir -p $(@D)
	'$(PYTHON)' client/generate_wire.py $< $@

../.venv/bin/xtrace ../.venv/bin/xtrace-cache: ../.venv/bin/%: $(OUT)/%
	cp $< $@.new && mv $@.new $@

cross:
	$(MAKE) native CC=aarch64-linux-gnu-gcc OUT=../build/aarch64/out

# Unit tests, and then the tracer's and the builds' own tests, on code built with AddressSanitizer and UBSan. The preload
# has no runtime to call, so there undefined behaviour traps. The supervisor has no stderr, so reports go to files.
SANITIZE := -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all
CHECKED := $(abspath ../build/checked)
WIRE := client/wire.c $(addprefix support/,decision_log.c fail.c files.c inherited.c)
check:
	$(MAKE) $(CHECKED)/xtrace BUILD=$(CHECKED) OUT=$(CHECKED) CFLAGS='$(SANITIZE)' STATIC=-static-libasan \
		EXTRA_SOURCES=tests/checked_options.c CPPFLAGS='-DREPORTS=\"$(CHECKED)\"' \
		PRELOAD_CHECKS='-fsanitize=shift,bounds,signed-integer-overflow,unreachable -fsanitize-undefined-trap-on-error'
	$(CC) $(COMMON) $(SANITIZE) tests/filter_test.c shared/syscall_table.c -o $(CHECKED)/filter && $(CHECKED)/filter
	$(CC) $(COMMON) $(SANITIZE) tests/wire_fuzz.c $(WIRE) -o $(CHECKED)/wire && $(CHECKED)/wire
	$(CC) $(COMMON) $(SANITIZE) tests/compact_test.c shared/log.c tracer/compact.c tracer/walk.c -o $(CHECKED)/compact
	$(CHECKED)/compact
ifeq ($(ARCH),x86_64)
	$(CC) $(COMMON) $(SANITIZE) tests/instruction_test.c -o $(CHECKED)/instruction
	objdump -dw $$($(CC) -print-file-name=libc.so.6) | $(CHECKED)/instruction
endif
	tests/run-checked $(CHECKED)

# make fuzz SECONDS=600
SECONDS ?= 30
fuzz:
	@mkdir -p $(CHECKED)/corpus
	clang $(COMMON) $(SANITIZE) -fsanitize=fuzzer -DLIBFUZZER tests/wire_fuzz.c $(WIRE) -o $(CHECKED)/wire-fuzzer
	cd $(CHECKED) && ./wire-fuzzer -max_total_time=$(SECONDS) -verbosity=0 corpus

-include $(shell find $(BUILD) -name '*.d' 2>/dev/null)
