// SPDX-License-Identifier: GPL-2.0

//! What concerns a whole mount, and the life of its inodes.

use crate::block::{gave_up, Block};
use crate::{mount::Mount, net::Job, node::Node, Inode, Kinfs, SuperBlock};
use kinfs_client::ops::{io, sync};
use kinfs_proto::{data, Ino};
use sys::ops::{Space, SuperOps};
use sys::prelude::*;
use sys::{context::SeqFile, errno::EPROTO};

/// There is no table of inodes to fill up, so `df -i` counts one for each of these free bytes.
const BYTES_PER_INODE: u64 = 256;

impl SuperOps for Kinfs {
    fn new_node() -> impl PinInit<Node, Error> {
        Node::new()
    }

    fn evicting(node: &Node) {
        node.file.evicting();
    }

    fn evict(mount: &Mount, ino: u64) {
        mount.client().update(|cache| cache.evict(Ino(ino)));
    }

    fn write_inode(inode: &Inode) -> Result<bool> {
        sync::publish_in_background(inode).block()
    }

    fn sync(sb: &SuperBlock) -> Result {
        let mount = sb.mount();
        let mut refused = false;
        for inode in mount.files_being_written() {
            match sync::store_if_writing(&*inode).block() {
                // The other files can be stored all the same.
                Err(error) if !gave_up(error) => refused = true,
                stored => stored?,
            }
        }
        mount.store_log()?;
        if mount.client().peek(|cache| cache.take_loss(None)) || refused {
            // This is how `syncfs` learns of it, even if the caller is `sync`.
            sb.cached_inode(mount.session.root.0).inspect(|root| root.mapping().set_error(EIO));
        }
        Ok(())
    }

    fn spare(mount: &Mount) -> usize {
        mount.client().peek(|cache| cache.spare.count())
    }

    fn shed(mount: &Mount, count: usize) -> usize {
        mount.client().update(|cache| cache.shed(count))
    }

    fn space(mount: &Mount) -> Result<Space> {
        let count = mount.count_after_freeing()?;
        let space = io::call(mount.client(), Job::bare(data::Request::Space, None)).block()?;
        let data::Reply::Space { total, free } = space else { return Err(EPROTO) };
        let (free_inodes, id) = (free / BYTES_PER_INODE, mount.session.key.digest(b"statfs"));
        Ok(Space { total, free, inodes: count.saturating_add(free_inodes), free_inodes, id })
    }

    // The kernel does not say which mount is meant, and container tools force every unmount.
    fn force_unmount(sb: &SuperBlock) {
        let mount = sb.mount();
        if !mount.client().outages.any() && mount.link.servers_answer() {
            return;
        }
        match sb.has_several_mounts() {
            true => mount.client().outages.force(),
            false => mount.abort(),
        }
    }

    fn show_options(mount: &Mount, out: &mut SeqFile) {
        mount.options.show(out);
    }

    fn show_stats(mount: &Mount, out: &mut SeqFile) {
        let (inodes, names) = mount.client().peek(|cache| cache.population());
        mount.client().stats().show(out);
        out.print(fmt!("unreachable={} ", u8::from(mount.client().outages.any())));
        out.print(fmt!("cached_inodes={inodes} cached_names={names}"));
    }
}
