// SPDX-License-Identifier: GPL-2.0
/* Defines the trace events, and lists them for Rust. See sys/trace.h. */

#include "../sys/trace.h"

#define CREATE_TRACE_POINTS
#include "kinfs_events.h"

#ifdef CONFIG_TRACEPOINTS
#define SOURCE(event) { &__tracepoint_kinfs_##event.key.enabled.counter, trace_kinfs_##event }
#else
#define SOURCE(event) {}
#endif

/* The order is that of `Event` in trace.rs. */
const struct trace_source trace_sources[TRACE_SOURCES] = {
	SOURCE(meta_request),
	SOURCE(meta_reply),
	SOURCE(data_request),
	SOURCE(data_reply),
	SOURCE(invalidation),
	SOURCE(recall),
	SOURCE(grant_return),
};
