//! The engine's state, and its public face.

pub mod activity;
pub mod call;
pub mod changes;
pub mod counters;
pub mod dispatch;
pub mod explain;
pub mod foresight;
pub mod intake;
pub mod roster;
pub mod simulated;

use crate::coherence::follow::Followed;
use crate::coherence::holds::Holds;
use crate::coherence::policy::{Chooser, SWEEP};
use crate::coherence::Unsettled;
use crate::data::contents::Jobs;
use crate::data::grants::Grants;
use crate::data::holders::Holders;
use crate::data::promises::Promises;
use crate::data::sharing::Sharing;
use crate::data::space::Space;
use crate::delegation::runs::Runs;
use crate::engine::activity::Activity;
use crate::engine::counters::Counters;
use crate::engine::intake::Intake;
use crate::locks::lock_table::LockTable;
use crate::namespace::fragments::Heat;
use crate::namespace::orphans::Orphans;
use crate::ranks::Layout;
use crate::records::{Inode, Superblock, Table, FORMAT};
use crate::session::client::{Client, Conn};
use crate::session::outbox::Outbox;
use crate::session::parking::Parking;
use crate::session::recovery::Restart;
use crate::session::timers::{Timer, Timers};
use crate::store::db::Db;
use crate::{Config, ConnId, Effect, Fault, Input, Maps, Signer};
use kinfs_proto::limits::{MAX_LEASE, MAX_WAITING, MIN_LEASE};
use kinfs_proto::meta::{HeldName, NewInode};
use kinfs_proto::{ClientId, Error, HashKey, Ino, Instant, Kind, List, Policy, PrincipalId, Time};
use kinfs_store::maps::Record;
use rustc_hash::FxHashMap;

/// A metadata server on a store.
// Whatever walks one of the hash maps sorts what it finds, unless order cannot matter.
pub struct Engine {
    pub(crate) config: Config,
    pub(crate) signer: Box<dyn Signer>,
    pub(crate) db: Db,
    pub(crate) superblock: Superblock,
    pub(crate) now: Instant,
    /// The time of day, which clients take their timestamps from.
    pub(crate) time_of_day: Time,
    pub(crate) conns: FxHashMap<ConnId, Conn>,
    pub(crate) clients: FxHashMap<ClientId, Client>,
    pub(crate) holds: Holds,
    pub(crate) holders: Holders,
    pub(crate) followed: Followed,
    pub(crate) unsettled: Unsettled,
    pub(crate) parking: Parking,
    pub(crate) grants: FxHashMap<Ino, Grants>,
    pub(crate) sharing: Sharing,
    pub(crate) locks: LockTable,
    pub(crate) chooser: Chooser,
    pub(crate) runs: Runs,
    pub(crate) heat: Heat,
    pub(crate) space: Space,
    pub(crate) promises: Promises,
    pub(crate) jobs: Jobs,
    pub(crate) orphans: Orphans,
    pub(crate) restart: Restart,
    pub(crate) layout: Layout,
    pub(crate) timers: Timers,
    /// When to ask for holds back again: at this time, or above this many.
    pub(crate) next_trim: (Instant, usize),
    pub(crate) counters: Counters,
    pub(crate) activity: Activity,
    pub(crate) intake: Intake,
    pub(crate) outbox: Outbox,
    /// When the store last made something stable, or had nothing waiting for it.
    pub(crate) store_moved_at: Instant,
    /// When a separate I/O server was last found to be out of reach.
    pub(crate) io_server_missed: Instant,
    /// What tickets between peers are signed under.
    pub(crate) peer_epoch: u64,
    polled: bool,
}

impl Engine {
    /// The records of an empty file system. Its root has mode 0755, and belongs to root.
    pub fn format(key: HashKey, now: Time) -> [Record; 3] {
        let new = NewInode {
            kind: Kind::Directory,
            mode: 0o755,
            uid: PrincipalId::ROOT,
            gid: PrincipalId::ROOT,
            rdev: 0,
            target: &[],
            xattrs: List::default(),
        };
        let root = Inode::new(Ino::ROOT, &new, HeldName::default(), Policy::Adaptive, now);
        let next_ino = Ino(Ino::ROOT.0 + 1);
        let superblock = Superblock { key, next_ino, inodes: 1, ..Superblock::default() };
        [
            Table::Format.key([]).with(&FORMAT),
            Table::Superblock.key([]).with(&superblock),
            Table::Inodes.key([Ino::ROOT.0]).with(&root),
        ]
    }

    /// Starts on the file system in `maps`. The lease is brought within the protocol's limits.
    pub fn start(
        maps: Maps,
        config: Config,
        signer: Box<dyn Signer>,
        now: Instant,
    ) -> Result<Self, Fault> {
        let mut db = Db::new(maps);
        let superblock = db.superblock().map_err(|_| db.take_fault())?;
        let mut engine = Self {
            config: Config { lease: config.lease.clamp(MIN_LEASE, MAX_LEASE), ..config },
            signer,
            db,
            superblock,
            now,
            time_of_day: Time::default(),
            conns: FxHashMap::default(),
            clients: FxHashMap::default(),
            holds: Holds::default(),
            holders: Holders::default(),
            followed: Followed::default(),
            unsettled: Unsettled::default(),
            parking: Parking::default(),
            grants: FxHashMap::default(),
            sharing: Sharing::default(),
            locks: LockTable::default(),
            chooser: Chooser::default(),
            runs: Runs::default(),
            heat: Heat::default(),
            space: Space::default(),
            promises: Promises::default(),
            jobs: Jobs::default(),
            orphans: Orphans::default(),
            restart: Restart::default(),
            layout: Layout::default(),
            timers: Timers::default(),
            next_trim: (now, 0),
            counters: Counters::default(),
            activity: Activity::default(),
            intake: Intake::default(),
            outbox: Outbox::default(),
            store_moved_at: now,
            io_server_missed: now,
            peer_epoch: 0,
            polled: false,
        };
        engine.recover().map_err(|_| engine.db.take_fault())?;
        engine.adjust_space();
        engine.seal();
        Ok(engine)
    }

    /// Sets the time of day for the inputs that follow. It must not be later than the true one.
    pub fn set_time_of_day(&mut self, time: Time) {
        self.time_of_day = time;
    }

    /// Takes in one input. Nothing comes of it before [`Self::poll`].
    pub fn handle(&mut self, now: Instant, input: Input) {
        self.advance(now);
        // Only the store can fail here, and the next poll reports that.
        let _ = self.take_in(input).and_then(|()| self.settle());
        self.seal();
    }

    fn take_in(&mut self, input: Input) -> Result<(), Error> {
        match input {
            Input::Connected { conn, client, host } => self.connected(conn, client, host),
            Input::Message { conn, id, body } if self.is_upstream(conn) => {
                self.hear_upstream(id, &body)?
            }
            Input::Message { conn, id, body } => self.receive(conn, id, body)?,
            Input::Disconnected { conn } if self.is_upstream(conn) => self.upstream_lost(),
            Input::Disconnected { conn } => self.disconnected(conn),
            Input::Stored { job, reply } => self.stored(job, reply)?,
            Input::IoServerAway => {
                self.io_server_missed = self.now;
                self.promises.doubt();
            }
            Input::Evict { client } => self.evict(client, "the mount is evicted"),
            Input::Revoked { epoch } => self.enter_epoch(epoch),
            Input::Upstream { conn } => self.upstream_connected(conn),
            Input::Served { ranks } => self.layout.served = ranks,
            Input::ExportFailed { top, error } => self.layout.pinning.refused = Some((top, error)),
            Input::Tick => {
                while let Some(timer) = self.timers.pop_due(self.now) {
                    self.ring(timer)?;
                }
            }
        }
        Ok(())
    }

    /// Does all that an input has made possible.
    pub(crate) fn settle(&mut self) -> Result<(), Error> {
        self.review_drain();
        while let Some(ticket) = self.parking.pop_woken() {
            self.retry(ticket);
            self.review_drain();
        }
        self.tell_followers();
        self.reclaim_orphans()?;
        self.trim();
        self.adjust_space();
        self.adjust_promises();
        Ok(())
    }

    fn ring(&mut self, timer: Timer) -> Result<(), Error> {
        match timer {
            Timer::Unacked(client) => self.stop_waiting_for_acks(client),
            Timer::Recall(ino) => self.parking.wake(ino),
            Timer::Locks(ino) => self.review_lock_waits(ino),
            Timer::Retry(ino) => self.retry_job(ino)?,
            Timer::Resent(client) => self.stop_waiting_for_repeats(client),
            Timer::Linger(client) => self.linger(client)?,
            Timer::Owner(client) => self.parking.wake_rivals_of(client),
            Timer::Followers => self.tell_followers(),
            Timer::Space => self.adjust_space(),
            Timer::Promises => self.adjust_promises(),
            Timer::Upstream => self.tend_upstream(),
            Timer::Grace => self.end_grace()?,
            Timer::Policy => {
                if self.chooser.sweep(self.now) {
                    self.timers.arm(Timer::Policy, self.now + SWEEP);
                }
            }
        }
        Ok(())
    }

    /// Ends the transaction of one input. After a fault it is half made, and never ends.
    pub(crate) fn seal(&mut self) {
        if let Some(last) = self.db.seal() {
            self.outbox.seal(last);
        }
    }

    /// Sets the store to work on the inputs so far, and gives the effects that may leave now, in
    /// order. It never waits. After a fault the engine is of no more use.
    pub fn poll(&mut self) -> Result<Vec<Effect>, Fault> {
        self.polled = true;
        loop {
            if self.outbox.release(self.db.poll()?) {
                self.store_moved_at = self.now;
            }
            if !self.resume().map_err(|_| self.db.take_fault())? {
                return Ok(self.outbox.take_ready());
            }
        }
    }

    /// Whether so much waits for the store, or for a poll, that no more inputs should be handled.
    pub fn is_full(&self) -> bool {
        self.intake.bytes.max(self.outbox.bytes + self.outbox.ready_bytes) > MAX_WAITING
    }

    /// Whether messages from `conn` are being kept until the store has done something.
    pub fn has_backlog(&self, conn: ConnId) -> bool {
        self.intake.has_backlog(conn)
    }

    /// Keeps the cache of entries within `budget` bytes, and has what is dirty written back.
    pub fn trim_cache(&mut self, budget: usize) {
        self.db.trim(budget);
    }

    /// When [`Input::Tick`] is next wanted.
    pub fn next_deadline(&self) -> Option<Instant> {
        // The work that a restart has found is due before any input comes.
        if !self.polled || self.db.has_chores() {
            Some(self.now)
        } else {
            self.timers.next()
        }
    }

    /// The inode, if it exists. One that is held costs no access to the store.
    pub(crate) fn find(&self, ino: Ino) -> Result<Option<Inode>, Error> {
        match self.holds.inode(ino) {
            Some(inode) => Ok(Some(*inode)),
            None => self.db.get(&Table::Inodes.key([ino.0])),
        }
    }

    /// An inode that some record refers to.
    pub(crate) fn load(&self, ino: Ino) -> Result<Inode, Error> {
        self.find(ino)?.ok_or_else(|| self.db.lacks(ino, "its attributes"))
    }

    pub(crate) fn save(&mut self, inode: &Inode) {
        self.db.put(Table::Inodes.key([inode.ino().0]), inode);
        self.note_for_followers(inode);
        self.holds.refresh(inode);
        self.holders.outdate(inode.ino(), (!inode.is_removed()).then_some(inode.attrs.generation));
    }

    pub(crate) fn save_superblock(&mut self) {
        self.db.put(Table::Superblock.key([]), &self.superblock);
    }
}
