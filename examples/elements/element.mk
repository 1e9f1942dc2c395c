# What the elements share. Each sets NAME first.
OUT = ../out/$(NAME)
PREFIX = ../out/prefix
CFLAGS = -O2 -Wall
CPPFLAGS = -MMD -Iinclude -I$(OUT) -I$(PREFIX)/include
OBJECTS = $(patsubst src/%.c,$(OUT)/%.o,$(sort $(wildcard src/*.c)))

library: $(PREFIX)/lib/$(NAME).a $(patsubst %,$(PREFIX)/%,$(wildcard include/*.h))

$(OUT)/%.o: src/%.c | $(OUT)
	$(CC) $(CFLAGS) $(CPPFLAGS) -c $< -o $@

$(OUT)/$(NAME).a: $(OBJECTS)
	rm -f $@
	$(AR) rcs $@ $^

$(PREFIX)/lib/%: $(OUT)/%
	install -D -m 644 $< $@

$(PREFIX)/include/%: include/%
	install -D -m 644 $< $@

$(OUT):
	mkdir -p $@

-include $(OBJECTS:.o=.d)
