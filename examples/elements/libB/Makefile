NAME = libB
include ../element.mk

$(OUT)/steps.o: $(OUT)/powers.h
$(OUT)/powers.h: powers.txt | $(OUT)
	sort -n $< > $@
