// SPDX-License-Identifier: GPL-2.0

//! One mount, from its options to its end.

use crate::clock;
use crate::heap::{Shared, StandIns, Tree};
use crate::net::{watchdog, Client, Data, Dialed, Endpoint, Meta, Outages, Priority};
use crate::node::Node;
use crate::options::{self, Options};
use crate::peers::{callers, lenders, Peers};
use crate::{chores, helper::Helper, ids::Ids, salvage, surrender, vfs::mmap, vfs::stats::Stats};
use crate::{vfs::moved, vfs::moved::MoveCount, Host, Inode, Kinfs, SuperBlock};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use core::{fmt::Arguments, time::Duration};
use kinfs_client::{Map, CONCURRENT_RETURNS};
use kinfs_proto::limits::{MAX_COUNTERS, MIN_COUNTERS};
use kinfs_proto::{hello::Channel, peer::Ip, ClientId, HashKey, Ino, Time};
use kinfs_proto::{limits::MAX_PEERS, meta::Session};
use sys::errno::EPROTO;
use sys::inode::FileType;
use sys::memory::{self, GFP_NOFS};
use sys::ops::{MountOps, Worker};
use sys::prelude::*;
use sys::wait::Sleep;
use sys::{context::Context, task::Thread};

/// How long unmounting waits to say goodbye. Without that, others may wait out our lease.
const DETACH_TIMEOUT: Duration = Duration::from_secs(2);

/// The connections and their threads. Dropping it ends them.
struct Link {
    client: Arc<Client>,
    meta: Arc<Meta>,
    data: Arc<Data>,
    /// The address from which the metadata server was first reached.
    local: Ip,
    /// Those for the rank that has the mount's root. The watchdog has the others'.
    meta_threads: [Option<Thread>; 2],
    data_threads: KVVec<[Option<Thread>; 2]>,
    watchdog: Option<Thread>,
}

impl Link {
    fn connect(
        context: &Context,
        client: Arc<Client>,
        shared: Arc<Shared>,
        channel: Channel,
    ) -> Result<(Self, Session)> {
        let (server, path) = options::split_source(context)?;
        let complain = |error, reason: Arguments<'_>| context.fail(error, reason);
        let endpoint =
            |server, channel, shares| Endpoint { client: client.clone(), server, channel, shares };
        let name = || CString::try_from_fmt(fmt!("{server}"));

        let mut mds = endpoint(name()?, Channel::Meta, 0);
        let Dialed { socket: meta_socket, iod, shares, local, .. } = mds.dial(0, &complain)?;
        mds.shares = shares;
        let iod = endpoint(iod.map_or_else(name, Ok)?, channel, shares);
        let Dialed { socket: data_socket, .. } = iod.dial(0, &complain)?;

        let (meta, data) = (Meta::new(mds, shared)?, Data::new(iod)?);
        let (meta_threads, watchdog) = Default::default();
        let data_threads = memory::filled(data.shares().len(), Default::default)?;
        let mut link = Self {
            client,
            meta: meta.clone(),
            data: data.clone(),
            local,
            meta_threads,
            data_threads,
            watchdog,
        };
        // The other shares are connected to in the background.
        let mut data_socket = Some(data_socket);
        for (share, [sender, receiver]) in data.shares().zip(link.data_threads.iter_mut()) {
            *sender = Some(Data::spawn_sender(data.clone(), share)?);
            *receiver = Some(Data::spawn_receiver(data.clone(), share, data_socket.take())?);
        }
        let (session, rank, inbox) = meta.mount(meta_socket, path, &complain)?;
        Meta::start(&meta, rank, Some(inbox), &mut link.meta_threads)?;
        link.watchdog = Some(watchdog::spawn(meta, data)?);
        Ok((link, session))
    }

    fn close(&self) {
        self.client.helper.cancel(&self.client.closed);
        self.data.close();
        self.meta.close();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let (ranks, deadline) =
            (self.meta.peek(|cache| cache.links.ranks()), clock::now() + DETACH_TIMEOUT);
        ranks.iter().for_each(|rank| _ = self.meta.detach(rank, deadline));
        self.close();
        if let lost @ 1.. = self.meta.peek(|cache| cache.links.log_len()) {
            pr_err!("up to {lost} changes are lost: the mount ended before the server had them\n");
        }
    }
}

type Writers = Tree<Ino, ARef<Inode>>;

/// The state of a superblock.
pub(crate) struct Mount {
    link: Link,
    pub(crate) client: Arc<Client>,
    pub(crate) shared: Arc<Shared>,
    pub(crate) session: Session,
    pub(crate) options: Options,
    pub(crate) peers: Peers,
    /// Whether to fetch anything ahead of time but the next pages of a file.
    pub(crate) prefetches: bool,
    pub(crate) ids: Pin<KBox<Mutex<Ids>>>,
    pub(crate) stand_ins: Arc<Mutex<StandIns>>,
    pub(crate) moves: MoveCount,
    /// The files that are being written under a grant, which keeps them in the cache.
    pub(crate) writers: Pin<KBox<Mutex<Writers>>>,
    pub(crate) salvaged: Pin<KBox<Mutex<salvage::Queue>>>,
    /// When a grant was last given up with pages that the server kept refusing, or zero.
    pub(crate) gave_up_writing: AtomicU64,
    /// Hides the kernel addresses that name the owners of locks.
    pub(crate) owner_key: HashKey,
    /// The mount is ending, so chores are no longer worth doing.
    stopping: AtomicBool,
    /// The workers are to return.
    stopped: AtomicBool,
    /// How many of them are in the middle of something.
    working: AtomicU32,
}

impl Mount {
    pub(crate) fn meta(&self) -> &Meta {
        &self.link.meta
    }

    pub(crate) fn data(&self) -> &Data {
        &self.link.data
    }

    pub(crate) fn helper(&self) -> &Helper {
        &self.client.helper
    }

    #[inline]
    pub(crate) fn stats(&self) -> &Stats {
        &self.client.stats
    }

    /// The timestamp for a change that is made now.
    #[inline]
    pub(crate) fn now(&self) -> Time {
        self.shared.clock.time(clock::now())
    }

    /// Fails every request, now and from now on.
    pub(crate) fn abort(&self) {
        self.link.close();
        self.peers.close(self.helper());
    }

    /// A worker's life: does what `next` finds in the cache, until there is none and the mount ends.
    pub(crate) fn work<W>(
        &self,
        next: impl Fn(&mut crate::heap::Cache) -> Option<W>,
        perform: impl Fn(W),
    ) {
        let wait = || {
            self.meta().wait_for_work(|cache| {
                let work =
                    next(cache).inspect(|_| _ = self.working.fetch_add(1, Ordering::Relaxed));
                work.map(Some).or(self.stopped.load(Ordering::Relaxed).then_some(None))
            })
        };
        while let Ok(Some(work)) = wait() {
            perform(work);
            self.meta().update(|_| self.working.fetch_sub(1, Ordering::Relaxed));
        }
    }

    /// The files that are being written under a grant, in order of number.
    pub(crate) fn files_being_written(&self) -> impl Iterator<Item = ARef<Inode>> + '_ {
        let mut next = Some(Ino(0));
        core::iter::from_fn(move || {
            let mut writers = self.writers.lock();
            let inode = writers.first_from(&next?).and_then(|ino| writers.get(&ino))?.clone();
            next = inode.number().checked_add(1).map(Ino);
            Some(inode)
        })
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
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
        let client = Client {
            id: ClientId(memory::random()),
            helper: host.helper.clone(),
            credential: memory::copied(options.credential.as_deref().ok_or_else(missing)?)?,
            stats: Stats::new()?,
            outages: Outages::new(options.timeout()),
            closed: AtomicBool::new(false),
        };
        let client = Arc::new(client, GFP_NOFS)?;
        let shared = Shared::new(MIN_COUNTERS..=MAX_COUNTERS).map_err(|_| ENOMEM)?;
        let shared = Arc::new(shared, GFP_NOFS)?;
        let channel = if options.clear_data() { Channel::ClearData } else { Channel::Data };
        let (link, session) = Link::connect(context, client.clone(), shared.clone(), channel)?;
        Ok(Mount {
            peers: Peers::new(options, &link.meta, link.local)?,
            link,
            client,
            shared,
            session,
            prefetches: options.prefetches(),
            options: core::mem::take(options),
            ids: KBox::pin_init(new_mutex!(Ids::default()), GFP_NOFS)?,
            stand_ins: host.stand_ins.clone(),
            moves: MoveCount::default(),
            writers: KBox::pin_init(new_mutex!(Tree::default()), GFP_NOFS)?,
            salvaged: KBox::pin_init(new_mutex!(salvage::Queue::default()), GFP_NOFS)?,
            gave_up_writing: AtomicU64::new(0),
            owner_key: HashKey { k0: memory::random(), k1: memory::random() },
            stopping: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
            working: AtomicU32::new(0),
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
        match mount.options.contradicts(options) {
            true => {
                let reason = fmt!(
                    "a remount cannot change credential, encrypt, ids, peers, prefetch or timeout"
                );
                Err(context.fail(EINVAL, reason))
            }
            false => Ok(()),
        }
    }

    fn workers(mount: &Mount) -> impl Iterator<Item = Worker<Self>> {
        // All are there from the start, since a read cannot wait for a thread to be made.
        let uses_peers = usize::from(mount.options.uses_peers());
        // Three ranks can be out of reach without holding up the others.
        let surrenderers =
            if mount.meta().has_ranks() { 3 * CONCURRENT_RETURNS + 1 } else { CONCURRENT_RETURNS };
        let kinds: [(Worker<Self>, usize); 7] = [
            ((c_str!("kinfs-grants"), surrender::work), surrenderers),
            ((c_str!("kinfs-unmap"), mmap::unmap_lapsed), 1),
            ((c_str!("kinfs-chores"), chores::work), 1),
            ((c_str!("kinfs-moves"), moved::settle), 1),
            ((c_str!("kinfs-door"), lenders::admit), uses_peers),
            ((c_str!("kinfs-lender"), lenders::work), uses_peers * MAX_PEERS),
            ((c_str!("kinfs-caller"), callers::work), uses_peers * MAX_PEERS),
        ];
        kinds.into_iter().flat_map(|(worker, count)| core::iter::repeat_n(worker, count))
    }

    fn stop_workers(mount: &Mount) {
        mount.stopping.store(true, Ordering::Relaxed);
        mount.client.outages.start_unmount();
        mount.peers.close(mount.helper());
        // The last files to be closed may still be on their way to the server. If the caller is
        // exiting, only a timeout ends this early: to give up unasked would lose them.
        let idle = || {
            mount.meta().wait(Sleep::Killable, |cache| {
                let working = mount.working.load(Ordering::Relaxed) > 0;
                (!working && !cache.grants.has_grant_returns() && !cache.has_refused())
                    .then_some(())
            })
        };
        // What the server refuses of the log has yet to be saved.
        let stored = idle().and_then(|()| mount.store_log(Priority::Normal)).and_then(|()| idle());
        // Evicting an inode would wait for its readahead, and could not be killed.
        if stored.and_then(|()| mount.data().quiesce()).is_err() {
            mount.abort();
        }
        mount.stopped.store(true, Ordering::Relaxed);
        mount.meta().rouse_workers();
    }
}
