/* SPDX-License-Identifier: GPL-2.0 */
/* The events under events/kinfs/ in tracefs. Each takes its numbers in the order of trace.rs. */

#undef TRACE_SYSTEM
#define TRACE_SYSTEM kinfs

#if !defined(KINFS_TRACE_EVENTS_H) || defined(TRACE_HEADER_MULTI_READ)
#define KINFS_TRACE_EVENTS_H

#include <linux/tracepoint.h>

#ifndef KINFS_EVENT
#define KINFS_FIELD(index, field) __field(u64, field)
#define KINFS_ASSIGN(index, field) __entry->field = values->numbers[index];
#define KINFS_FORMAT(index, field) " " #field "=%llu"
#define KINFS_ARGUMENT(index, field) , __entry->field

/* Every event has a name and a client id. `fields` lists its other numbers. */
#define KINFS_EVENT(event, fields)							\
	TRACE_EVENT(kinfs_##event,							\
		TP_PROTO(const struct trace_values *values),				\
		TP_ARGS(values),							\
		TP_STRUCT__entry(__string_len(name, values->label, values->label_len)	\
				 KINFS_FIELD(0, client) fields(KINFS_FIELD)),		\
		TP_fast_assign(__assign_str(name);					\
			       KINFS_ASSIGN(0, client) fields(KINFS_ASSIGN)),		\
		TP_printk("%s client=%016llx" fields(KINFS_FORMAT),			\
			  __get_str(name), __entry->client fields(KINFS_ARGUMENT)))

#define KINFS_META_REQUEST(f) f(1, rank) f(2, id) f(3, ino)
#define KINFS_META_REPLY(f) f(1, rank) f(2, id) f(3, error)
#define KINFS_DATA_REQUEST(f) f(1, share) f(2, id) f(3, ino) f(4, offset) f(5, len)
#define KINFS_DATA_REPLY(f) f(1, share) f(2, id) f(3, error)
#define KINFS_INVALIDATION(f) f(1, rank) f(2, ino) f(3, rights) f(4, name_hash)
#define KINFS_RECALL(f) f(1, rank) f(2, ino)
#define KINFS_GRANT_RETURN(f) f(1, ino)
#endif

KINFS_EVENT(meta_request, KINFS_META_REQUEST);
KINFS_EVENT(meta_reply, KINFS_META_REPLY);
KINFS_EVENT(data_request, KINFS_DATA_REQUEST);
KINFS_EVENT(data_reply, KINFS_DATA_REPLY);
KINFS_EVENT(invalidation, KINFS_INVALIDATION);
KINFS_EVENT(recall, KINFS_RECALL);
KINFS_EVENT(grant_return, KINFS_GRANT_RETURN);

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#define TRACE_INCLUDE_FILE kinfs_events
#include <trace/define_trace.h>
