// SPDX-License-Identifier: GPL-2.0
/*
 * The `kernel` crate prints through "%pA", which only a kernel with CONFIG_RUST knows.
 * The build sends that crate's calls of _printk() here instead.
 */

#include <linux/minmax.h>
#include <linux/printk.h>
#include <linux/stdarg.h>

/* A longer message is cut. */
#define MESSAGE_MAX 512

/* In kernel::print. Returns where the text would have ended, had it all fitted. */
char *rust_fmt_argument(char *buf, char *end, const void *arguments);
int kinfs_rust_printk(const char *format, ...);

/* @format is KERN_CONT "%pA", or another level and "%s: %pA". */
int kinfs_rust_printk(const char *format, ...)
{
	int level = printk_get_level(format);
	const char *module = NULL;
	char text[MESSAGE_MAX];
	char *end = text + sizeof(text) - 1;
	char *stop;
	va_list args;

	va_start(args, format);
	if (level != 'c')
		module = va_arg(args, const char *);
	stop = rust_fmt_argument(text, end, va_arg(args, const void *));
	va_end(args);
	*min(stop, end) = '\0';

	if (!module)
		return _printk(KERN_CONT "%s", text);
	/* printk() reads the level from the formatted text. */
	return _printk(KERN_SOH "%c%s: %s", level, module, text);
}
