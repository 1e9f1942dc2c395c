/* The descriptors that the launcher was given, and passes on to the command. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#define DESCRIPTION_SIZE 160

/* The numbers of a process's open descriptors. */
struct inherited {
    int *numbers;
    size_t count;
};

/* Fills closed standard descriptors until the next exec, so that no file of ours takes their place. */
void fill_closed_descriptors(void);

struct inherited list_inherited(void);

struct inherited list_descriptors_of(pid_t pid);

bool is_inherited(const struct inherited *inherited, int fd);

/* Describes a descriptor by the fields of xtrace.model.action.Descriptor, with spaces between. False if it is
 * closed. */
bool describe_descriptor(int fd, char out[DESCRIPTION_SIZE]);
bool describe_descriptor_of(pid_t pid, int fd, char out[DESCRIPTION_SIZE]);

/* The descriptors whose use the tracer must report. */
uint32_t watched_descriptors(const struct inherited *inherited);

void close_from(int first);

/* Renumbers these to 3, 4 and so on, open across exec, and closes all above. */
void keep_only(const int *fds, int count);

void point_at_null(int fd);
