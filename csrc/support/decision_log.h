/* XTRACE_LOG=FILE: a line of text for each decision of the launcher, for people to read. */
#pragma once

/* Opens the log. Call it only after joining an enclosing trace, so that the file is no access of that trace. */
void open_decision_log(void);

/* Appends a line, if there is a log that can be written. Keeps errno. Never pass it the value of a variable. */
__attribute__((format(printf, 1, 2))) void log_decision(const char *format, ...);
