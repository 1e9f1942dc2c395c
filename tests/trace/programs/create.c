#include <fcntl.h>

int main(int count, char **arguments) { return creat(arguments[1], 0666) < 0; }
