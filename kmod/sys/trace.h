/* SPDX-License-Identifier: GPL-2.0 */
/* How Rust reaches trace events, which only C can define. The module fills `trace_sources`. */

#include <linux/types.h>

#define TRACE_SOURCES 16
#define TRACE_NUMBERS 6

/* What an event is given. Its own definition says what each number means. */
struct trace_values {
	/* It does not end in a NUL. */
	const char *label;
	size_t label_len;
	u64 numbers[TRACE_NUMBERS];
};

struct trace_source {
	/* The tracepoint's count of users, or NULL if this entry is unused. */
	const int *users;
	void (*emit)(const struct trace_values *values);
};

extern const struct trace_source trace_sources[TRACE_SOURCES];
