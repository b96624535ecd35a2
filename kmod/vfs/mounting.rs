// SPDX-License-Identifier: GPL-2.0

//! Mounting and unmounting.

use super::{mmap, upkeep};
use crate::block::Block;
use crate::heap::Tree;
use crate::mount::Mount;
use crate::moves::{self, MoveCount};
use crate::net::{Dialer, Link, Settings, Worker};
use crate::options::{self, Options};
use crate::{clock, ids::Ids, node::Node, peers::Peers, salvage, Host, Inode, Kinfs, SuperBlock};
use core::sync::atomic::{AtomicBool, Ordering};
use kinfs_client::ops::{driver::Mount as _, grant_return::return_grant};
use kinfs_client::Priority;
use kinfs_proto::{hello::Channel, HashKey};
use sys::context::Context;
use sys::errno::EPROTO;
use sys::inode::FileType;
use sys::memory::{self, GFP_NOFS};
use sys::ops::{Items, MountOps};
use sys::prelude::*;

/// Returns the grants that `worker` finds.
fn return_grants(sb: &SuperBlock, worker: Worker) {
    let client = sb.mount().client();
    while let Some(work) = client.next_work(worker, |cache| cache.next_grant_return()) {
        return_grant::<Inode>(client, sb.cached_inode(work.ino.0), work).finish();
    }
}

impl MountOps for Kinfs {
    type Options = Options;
    const READAHEAD: usize = 4 << 20;

    fn parse(context: &Context, options: &mut Options, key: &[u8], value: Option<&[u8]>) -> Result {
        options.parse(context, key, value)
    }

    fn connect(context: &Context, host: &Host, options: &mut Options) -> Result<Mount> {
        let missing = || {
            context.fail(
                EINVAL,
                fmt!("the option credential=FILE is missing; \"kinfs enroll\" makes one"),
            )
        };
        options.check(context)?;
        let credential = options.credential.as_deref().ok_or_else(missing)?;
        let dialer = Dialer::new(host.helper.clone(), credential)?;
        let (server, path) = options::split_source(context)?;
        let channel = if options.clear_data() { Channel::ClearData } else { Channel::Data };
        let (timeout, prefetches) = (options.timeout(), options.prefetches());
        let settings = Settings { server, path, channel, timeout, prefetches };
        let (link, session) =
            Link::connect(dialer, &host.queues, settings, &|error, why| context.fail(error, why))?;
        Ok(Mount {
            peers: Peers::new(&host.peer_queues, options, link.client.clone(), link.local)?,
            shared: link.client.shared.clone(),
            moves: MoveCount::new(new_work!(&link.upkeep)?),
            link,
            session,
            options: core::mem::take(options),
            ids: KBox::pin_init(new_mutex!(Ids::default()), GFP_NOFS)?,
            stand_ins: host.stand_ins.clone(),
            writers: KBox::pin_init(new_mutex!(Tree::default()), GFP_NOFS)?,
            salvaged: KBox::pin_init(new_mutex!(salvage::Queue::default()), GFP_NOFS)?,
            owner_key: HashKey { k0: memory::random(), k1: memory::random() },
            stopping: AtomicBool::new(false),
        })
    }

    fn read_only(mount: &Mount) -> bool {
        mount.session.read_only
    }

    fn root(sb: &SuperBlock) -> Result<ARef<Inode>> {
        let root = Node::obtain(sb, sb.mount().session.root)?;
        (root.kind() == FileType::Directory).then_some(root).ok_or(EPROTO)
    }

    fn remount(context: &Context, mount: &Mount, options: &Options) -> Result {
        let reason =
            fmt!("a remount cannot change credential, encrypt, ids, peers, prefetch or timeout");
        match mount.options.contradicts(options) {
            true => Err(context.fail(EINVAL, reason)),
            false => Ok(()),
        }
    }

    fn start_items(mount: &Mount, items: &mut Items<'_, Self>) -> Result {
        for (worker, work) in mount.client().workers()? {
            match worker {
                Worker::GrantReturn(_) => {
                    items.start(&work, move |sb| return_grants(sb, worker))?
                }
                Worker::Unmap => items.start(&work, mmap::unmap_lapsed)?,
                Worker::Upkeep => items.start(&work, upkeep::worker())?,
            }
        }
        mount.peers.start(items)?;
        items.start(&mount.moves.work, moves::settle)
    }

    fn unmount(mount: &Mount) {
        let client = mount.client();
        mount.stopping.store(true, Ordering::Relaxed);
        client.outages.start_unmount();
        mount.peers.close();
        // The last files to be closed may still be on their way to the server. If the caller is
        // exiting, only a timeout ends this early: to give up unasked would lose them.
        let stored = client.drain_workers().and_then(|()| mount.store_log());
        // What the server has refused of the log has yet to be saved.
        let saved = stored.and_then(|()| client.drain_workers());
        // Evicting an inode would wait for its readahead, and could not be killed.
        let quiet =
            || client.wait_data(Priority::Normal, |data| data.quiesce(clock::now()).then_some(()));
        if saved.and_then(|()| quiet().block()).is_err() {
            mount.abort();
        }
        // A file that is being written stays in memory until its grant has been returned.
        client.await_workers();
    }
}
