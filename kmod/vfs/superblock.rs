// SPDX-License-Identifier: GPL-2.0

//! What concerns a whole mount, and the life of its inodes.

use crate::clock;
use crate::net::{gave_up, Priority};
use crate::{grant::Turn, mount::Mount, node::Node, Inode, Kinfs, SuperBlock};
use core::{sync::atomic::Ordering, time::Duration};
use kinfs_proto::{meta::Request, Ino};
use sys::context::SeqFile;
use sys::mapping::WHOLE;
use sys::ops::{Space, SuperOps};
use sys::prelude::*;

/// How long `umount -f` gives the servers to show that they answer.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

fn servers_answer(mount: &Mount) -> bool {
    let deadline = clock::now() + PROBE_TIMEOUT;
    mount.data().probe();
    let renewal = mount.meta().submit(Request::Renew, Priority::Writeback);
    renewal.and_then(|renewal| renewal.wait(Some(deadline))).is_ok()
        && !mount.data().is_silent(deadline)
}

impl SuperOps for Kinfs {
    fn new_node() -> impl PinInit<Node, Error> {
        Node::new()
    }

    fn evicting(node: &Node) {
        node.transfers.evicted.store(true, Ordering::Relaxed);
    }

    fn evict(mount: &Mount, ino: u64) {
        mount.meta().update(|cache| cache.evict(Ino(ino)));
    }

    // Keeps the size on the server close behind the data of a file that stays open. It never waits
    // for a turn, whose holder may be waiting for writeback.
    fn write_inode(inode: &Inode) -> Result<bool> {
        let Some(turn) = Turn::try_join(inode) else { return Ok(false) };
        inode.mapping().wait_writeback(&WHOLE)?;
        inode.report_spent();
        turn.publish(false, Priority::Writeback)?;
        Ok(inode.node().state.lock().published().is_some_and(|it| it.size < inode.size()))
    }

    fn sync(sb: &SuperBlock) -> Result {
        let mount = sb.mount();
        let mut refused = false;
        for inode in mount.files_being_written() {
            match inode.store_if_writing() {
                // The other files can be stored all the same.
                Err(error) if !gave_up(error) => refused = true,
                stored => stored?,
            }
        }
        mount.store_log(Priority::Normal)?;
        if mount.meta().peek(|cache| cache.take_loss(None)) || refused {
            // This is how `syncfs` learns of it, even if the caller is `sync`.
            sb.cached_inode(mount.session.root.0).inspect(|root| root.mapping().set_error(EIO));
        }
        Ok(())
    }

    fn spare(mount: &Mount) -> usize {
        mount.meta().peek(|cache| cache.spare.count())
    }

    fn shed(mount: &Mount, count: usize) -> usize {
        mount.meta().update(|cache| cache.shed(count))
    }

    fn space(mount: &Mount) -> Result<Space> {
        mount.space()
    }

    // The kernel does not say which mount is meant, and container tools force every unmount.
    fn force_unmount(sb: &SuperBlock) {
        let mount = sb.mount();
        if !mount.client.outages.any() && servers_answer(mount) {
            return;
        }
        match sb.has_several_mounts() {
            true => mount.client.outages.force(),
            false => mount.abort(),
        }
    }

    fn show_options(mount: &Mount, out: &mut SeqFile) {
        mount.options.show(out);
    }

    fn show_stats(mount: &Mount, out: &mut SeqFile) {
        let (inodes, names) = mount.meta().peek(|cache| cache.population());
        mount.stats().show(out);
        out.print(fmt!("unreachable={} ", u8::from(mount.client.outages.any())));
        out.print(fmt!("cached_inodes={inodes} cached_names={names}"));
    }
}
