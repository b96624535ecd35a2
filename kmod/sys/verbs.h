/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The RDMA functions that the module calls. It gets them from a companion module when it needs them, so that
 * it loads and runs without the RDMA stack.
 */

#include <rdma/ib_verbs.h>
#include <rdma/rdma_cm.h>

#define RDMA_VERBS(verb) \
	verb(__ib_alloc_pd) \
	verb(__rdma_create_kernel_id) \
	verb(ib_alloc_cq_any) \
	verb(ib_alloc_mr) \
	verb(ib_dealloc_pd) \
	verb(ib_dereg_mr) \
	verb(ib_dma_map_sg) \
	verb(ib_dma_unmap_sg) \
	verb(ib_free_cq) \
	verb(ib_map_mr_sg) \
	verb(ib_post_send) \
	verb(ib_update_fast_reg_key) \
	verb(rdma_accept) \
	verb(rdma_bind_addr) \
	verb(rdma_connect) \
	verb(rdma_create_qp) \
	verb(rdma_destroy_id) \
	verb(rdma_destroy_qp) \
	verb(rdma_listen) \
	verb(rdma_lock_handler) \
	verb(rdma_protocol_iwarp) \
	verb(rdma_resolve_addr) \
	verb(rdma_resolve_route) \
	verb(rdma_unlock_handler)

#define RDMA_VERB_POINTER(name) typeof(name) *name;

struct rdma_verbs {
	RDMA_VERBS(RDMA_VERB_POINTER)
};
