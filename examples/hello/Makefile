# The objects do not list greet.h as a prerequisite. The manual finds that fault with `xtrace audit`.
CC = gcc

app: main.o greet.o
	$(CC) -o $@ $^

%.o: %.c
	$(CC) -Iinclude -c $<

.PHONY: clean
clean:
	rm -f app main.o greet.o
