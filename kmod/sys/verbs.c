// SPDX-License-Identifier: GPL-2.0
/* kinfs-rdma.ko, which depends on the RDMA stack in place of kinfs.ko. See verbs.h. */

#include <linux/module.h>

#include "verbs.h"

#define KINFS_VERB_ADDRESS(name) .name = name,

const struct kinfs_verbs kinfs_verbs = { KINFS_VERBS(KINFS_VERB_ADDRESS) };
EXPORT_SYMBOL_GPL(kinfs_verbs);

MODULE_DESCRIPTION("RDMA between the clients of kinfs");
MODULE_LICENSE("GPL");
