// SPDX-License-Identifier: GPL-2.0
/* kinfs-rdma.ko, which depends on the RDMA stack in place of kinfs.ko. See sys/verbs.h. */

#include <linux/module.h>

#include "../sys/verbs.h"

#define RDMA_VERB_ADDRESS(name) .name = name,

const struct rdma_verbs kinfs_verbs = { RDMA_VERBS(RDMA_VERB_ADDRESS) };
EXPORT_SYMBOL_GPL(kinfs_verbs);

MODULE_DESCRIPTION("RDMA between the clients of kinfs");
MODULE_LICENSE("GPL");
