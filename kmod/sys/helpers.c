// SPDX-License-Identifier: GPL-2.0
/* Inline functions and macros, which Rust cannot call. Each wrapper wraps one, and adds nothing. */

#include <linux/backing-dev.h>
#include <linux/compat.h>
#include <linux/cred.h>
#include <linux/filelock.h>
#include <linux/fs.h>
#include <linux/fs_struct.h>
#include <linux/highmem.h>
#include <linux/kdev_t.h>
#include <linux/memcontrol.h>
#include <linux/mm.h>
#include <linux/moduleparam.h>
#include <linux/pagemap.h>
#include <linux/pagevec.h>
#include <linux/percpu.h>
#include <linux/poll.h>
#include <linux/posix_acl.h>
#include <linux/ptrace.h>
#include <linux/scatterlist.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/splice.h>
#include <linux/uaccess.h>
#include <linux/uio.h>
#include <net/sock.h>
#include <asm/syscall.h>

#define WRAP(type, name, params, ...) \
	type rust_helper_##name params { return name(__VA_ARGS__); }
#define WRAP_VOID(name, params, ...) \
	void rust_helper_##name params { name(__VA_ARGS__); }

/* Tasks and time */
WRAP(int, cond_resched, (void))
WRAP(unsigned int, num_online_cpus, (void))
WRAP(kgid_t, current_fsgid, (void))
WRAP(kuid_t, current_fsuid, (void))
WRAP(unsigned int, memalloc_noio_save, (void))
WRAP_VOID(memalloc_noio_restore, (unsigned int flags), flags)
WRAP_VOID(timer_setup,
	  (struct timer_list *timer, void (*function)(struct timer_list *), unsigned int flags),
	  timer, function, flags)
WRAP(int, signal_pending_state, (unsigned int state, struct task_struct *task), state, task)
#ifndef CONFIG_TASKS_RCU
#ifdef CONFIG_PREEMPTION
#error "on a preemptible kernel, this module needs CONFIG_TASKS_RCU"
#endif
WRAP_VOID(synchronize_rcu_tasks, (void))
#endif
WRAP_VOID(poll_wait, (struct file *file, wait_queue_head_t *queue, poll_table *table),
	  file, queue, table)

/* The current system call */
WRAP(struct pt_regs *, current_pt_regs, (void))
WRAP_VOID(get_fs_pwd, (struct fs_struct *fs, struct path *path), fs, path)
WRAP_VOID(get_fs_root, (struct fs_struct *fs, struct path *path), fs, path)
WRAP(bool, in_compat_syscall, (void))
WRAP(int, restart_syscall, (void))
WRAP_VOID(pagefault_disable, (void))
WRAP_VOID(pagefault_enable, (void))
WRAP_VOID(syscall_get_arguments,
	  (struct task_struct *task, struct pt_regs *regs, unsigned long *args), task, regs, args)
WRAP(int, syscall_get_nr, (struct task_struct *task, struct pt_regs *regs), task, regs)

/* Memory */
WRAP(void *, __alloc_percpu, (size_t size, size_t align), size, align)
WRAP(bool, cpu_possible, (unsigned int cpu), cpu)
WRAP(unsigned long, global_node_page_state_pages, (enum node_stat_item item), item)
WRAP(u64 *, per_cpu_ptr, (u64 __percpu *counter, unsigned int cpu), counter, cpu)
WRAP_VOID(this_cpu_add, (u64 __percpu *counter, u64 amount), *counter, amount)

/* Inodes and dentries */
WRAP(void *, alloc_inode_sb, (struct super_block *sb, struct kmem_cache *cache, gfp_t gfp),
     sb, cache, gfp)
WRAP(unsigned int, d_count, (const struct dentry *dentry), dentry)
WRAP(int, check_sticky, (struct mnt_idmap *idmap, struct inode *dir, struct inode *inode),
     idmap, dir, inode)
WRAP(bool, d_in_lookup, (const struct dentry *dentry), dentry)
WRAP(bool, d_mountpoint, (const struct dentry *dentry), dentry)
WRAP(int, d_unhashed, (const struct dentry *dentry), dentry)
WRAP(struct dentry *, dget, (struct dentry *dentry), dentry)
WRAP(bool, dir_emit_dots, (struct file *file, struct dir_context *ctx), file, ctx)
WRAP_VOID(i_size_write, (struct inode *inode, loff_t size), inode, size)
WRAP(int, inode_is_locked, (struct inode *inode), inode)
WRAP_VOID(mark_inode_dirty_sync, (struct inode *inode), inode)
WRAP(dev_t, new_decode_dev, (u32 dev), dev)
WRAP(u32, new_encode_dev, (dev_t dev), dev)
WRAP_VOID(posix_acl_release, (struct posix_acl *acl), acl)

/* Files */
WRAP_VOID(file_accessed, (struct file *file), file)
WRAP(struct file *, get_file, (struct file *file), file)
WRAP(size_t, iov_iter_count, (const struct iov_iter *iter), iter)
WRAP(int, locks_lock_file_wait, (struct file *file, struct file_lock *lock), file, lock)
WRAP_VOID(sb_end_pagefault, (struct super_block *sb), sb)
WRAP_VOID(sb_start_pagefault, (struct super_block *sb), sb)
WRAP(long, splice_copy_file_range,
     (struct file *from, loff_t start, struct file *to, loff_t position, size_t len),
     from, start, to, position, len)
WRAP(vm_fault_t, vmf_error, (int error), error)

/* The page cache */
WRAP(size_t, copy_folio_from_iter_atomic,
     (struct folio *folio, size_t offset, size_t bytes, struct iov_iter *iter),
     folio, offset, bytes, iter)
WRAP(fgf_t, fgf_set_order, (size_t size), size)
WRAP(struct folio *, folio_alloc, (gfp_t gfp, unsigned int order), gfp, order)
WRAP_VOID(folio_batch_release, (struct folio_batch *batch), batch)
WRAP_VOID(folio_get, (struct folio *folio), folio)
WRAP(int, folio_lock_killable, (struct folio *folio), folio)
WRAP(bool, folio_maybe_dma_pinned, (struct folio *folio), folio)
WRAP_VOID(folio_mark_uptodate, (struct folio *folio), folio)
WRAP(struct page *, folio_page, (struct folio *folio, size_t index), folio, index)
WRAP(loff_t, folio_pos, (struct folio *folio), folio)
WRAP_VOID(folio_put, (struct folio *folio), folio)
WRAP(int, folio_ref_count, (const struct folio *folio), folio)
WRAP(size_t, folio_size, (struct folio *folio), folio)
WRAP_VOID(folio_start_writeback, (struct folio *folio), folio)
WRAP(bool, folio_test_dirty, (struct folio *folio), folio)
WRAP(bool, folio_test_locked, (struct folio *folio), folio)
WRAP(bool, folio_test_lru, (struct folio *folio), folio)
WRAP(bool, folio_test_uptodate, (struct folio *folio), folio)
WRAP(bool, folio_test_writeback, (struct folio *folio), folio)
WRAP_VOID(folio_zero_segment, (struct folio *folio, size_t start, size_t end), folio, start, end)
WRAP(gfp_t, mapping_gfp_mask, (struct address_space *mapping), mapping)
WRAP(int, mapping_mapped, (struct address_space *mapping), mapping)
WRAP(bool, mapping_tagged, (struct address_space *mapping, xa_mark_t tag), mapping, tag)
WRAP_VOID(mapping_set_error, (struct address_space *mapping, int error), mapping, error)
WRAP_VOID(mapping_set_folio_order_range,
	  (struct address_space *mapping, unsigned int min, unsigned int max), mapping, min, max)
WRAP(struct folio *, page_folio, (struct page *page), page)
WRAP(struct folio *, readahead_folio, (struct readahead_control *control), control)

/* Networks */
WRAP(dma_addr_t, sg_dma_address, (struct scatterlist *entry), entry)
WRAP(unsigned int, sg_dma_len, (struct scatterlist *entry), entry)
WRAP_VOID(sg_set_page,
	  (struct scatterlist *entry, struct page *page, unsigned int len, unsigned int offset),
	  entry, page, len, offset)
WRAP(bool, sk_stream_memory_free, (const struct sock *sk), sk)
WRAP(struct net *, sock_net, (const struct sock *sk), sk)

/* Macros that are no expression of their arguments alone */
struct address_space *rust_helper_folio_owner(struct folio *folio)
{
	return READ_ONCE(folio->mapping);
}

struct posix_acl *rust_helper_acl_dont_cache(void)
{
	return ACL_DONT_CACHE;
}

/* An item of another module may have freed itself by now, so it is read in a way that cannot fault. */
work_func_t rust_helper_current_work_func(void)
{
	struct work_struct *work = current_work();
	work_func_t function;

	return work && !copy_from_kernel_nofault(&function, &work->func, sizeof(function)) ? function : NULL;
}

/* The owners of locks. The low bits of each word are flags, and bit 0 of a semaphore's marks a reader. */
bool rust_helper_mutex_is_mine(struct mutex *mutex)
{
	return (atomic_long_read(&mutex->owner) & ~7UL) == (unsigned long)current;
}

bool rust_helper_rwsem_is_mine_to_write(struct rw_semaphore *semaphore)
{
	return (atomic_long_read(&semaphore->owner) & ~6UL) == (unsigned long)current;
}

/* Takes references to up to `room` children of `parent` that are directories, and are in use. */
size_t rust_helper_get_used_subdirs(struct dentry *parent, struct dentry **found, size_t room)
{
	struct dentry *child;
	size_t count = 0;

	spin_lock(&parent->d_lock);
	hlist_for_each_entry(child, &parent->d_children, d_sib) {
		spin_lock_nested(&child->d_lock, DENTRY_D_LOCK_NESTED);
		if (count < room && d_is_dir(child) && (int)d_count(child) > 0)
			found[count++] = dget_dlock(child);
		spin_unlock(&child->d_lock);
	}
	spin_unlock(&parent->d_lock);
	return count;
}

/* Control groups, whose types depend on the kernel's configuration */

/*
 * The least that the calling task's cgroup or an ancestor has for each cgroup that shares its limit
 * on memory, in pages.
 */
unsigned long rust_helper_cgroup_memory_budget(void)
{
	unsigned long limit = PAGE_COUNTER_MAX;
#ifdef CONFIG_MEMCG
	struct mem_cgroup *group;

	if (mem_cgroup_disabled())
		return limit;
	rcu_read_lock();
	for (group = mem_cgroup_from_task(current); group; group = parent_mem_cgroup(group)) {
		unsigned long own = min(READ_ONCE(group->memory.max), READ_ONCE(group->memory.high));

		limit = min(limit, own / max(READ_ONCE(group->css.cgroup->nr_descendants), 1));
	}
	rcu_read_unlock();
#endif
	return limit;
}

/* The pages that are dirty or under writeback, in all files that are written back with `inode`. */
unsigned long rust_helper_unwritten_pages(struct inode *inode)
{
	struct bdi_writeback *wb = NULL;
	unsigned long pages;

	rcu_read_lock();
#ifdef CONFIG_CGROUP_WRITEBACK
	wb = READ_ONCE(inode->i_wb);
#endif
	if (!wb)
		wb = &inode_to_bdi(inode)->wb;
	pages = wb_stat(wb, WB_RECLAIMABLE) + wb_stat(wb, WB_WRITEBACK);
	rcu_read_unlock();
	return pages;
}

/* The `kernel` crate of 6.12 has no module parameters. */
static unsigned short timeout_parameter;
module_param_named(timeout, timeout_parameter, ushort, 0644);
MODULE_PARM_DESC(timeout, "Seconds without a server after which calls fail at the latest (default: 0, for never)");

unsigned short rust_helper_timeout_parameter(void)
{
	return READ_ONCE(timeout_parameter);
}
