# Element by element: each sees only what those before it have installed under out/prefix.
all: vendor/lib/libclamp.a
	$(MAKE) -C libA
	$(MAKE) -C libB
	install -D -m 644 vendor/lib/libclamp.a out/prefix/lib/libclamp.a
	$(MAKE) -C appC

# It stands for a library that comes ready-made. `make vendor` builds it, outside xtrace.
vendor: vendor/lib/libclamp.a
vendor/lib/libclamp.a:
	mkdir -p $(@D)
	$(CC) -c vendor/src/clamp.c -o $(@D)/clamp.o
	$(AR) rcs $@ $(@D)/clamp.o

clean:
	rm -rf out

.PHONY: all vendor clean
