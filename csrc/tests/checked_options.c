/* Linked into the sanitized launcher. A variable would not reach all its forks, and the command would see it. */
#define OPTIONS "detect_leaks=0:handle_segv=0:use_sigaltstack=0:log_path=" REPORTS "/report"

const char *__asan_default_options(void);
const char *__ubsan_default_options(void);

const char *__asan_default_options(void) { return OPTIONS; }
const char *__ubsan_default_options(void) { return OPTIONS; }
