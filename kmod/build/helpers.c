// SPDX-License-Identifier: GPL-2.0
/* Wrappers for inline functions and macros: the `kernel` crate's, then the module's. */

#include <linux/slab.h>
#include <linux/vmalloc.h>

/* vrealloc() is not exported. kvrealloc() does the same, but may return kmalloc() memory. */
#define vrealloc_noprof kvrealloc_noprof
#include <helpers/helpers.c>
#undef vrealloc_noprof

#include "../sys/helpers.c"
