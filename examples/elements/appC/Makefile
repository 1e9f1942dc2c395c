NAME = appC
include ../element.mk

.DEFAULT_GOAL = $(OUT)/appC
$(OUT)/appC: $(OBJECTS) $(PREFIX)/lib/libB.a $(PREFIX)/lib/libA.a $(PREFIX)/lib/libclamp.a
	$(CC) -o $@ $(OBJECTS) -L$(PREFIX)/lib -lB -lA -lclamp $(LDLIBS)
