//! The space that the servers have promised for this mount's dirty pages.
//!
//! A page is *charged* before it becomes dirty, so that a full store fails the `write` and not the
//! writeback. More space is asked for in the background once half of it is used, twice as much each
//! time, and what is not used goes back when the mount has stopped writing.

use crate::{Cache, Map, Memory};
use core::time::Duration;
use kinfs_proto::limits::{IDLE_PROMISE, MAX_PROMISE, MIN_PROMISE};
use kinfs_proto::{meta::Request, Error, Ino, Instant, Rank};

/// A mount that has charged nothing for this long gives its surplus back, along with another message.
const IDLE: Duration = Duration::from_secs(1);
/// The server counts stored bytes twice until it hears of them. This many are worth a message.
const WORTH_STATING: u64 = 1 << 20;

/// One rank's promise.
pub(crate) struct Promise {
    /// The bytes that no page has been charged for, and those that some have.
    available: u64,
    charged: u64,
    /// What the server takes this mount to hold.
    stated: u64,
    /// How much is asked for next.
    window: u64,
    /// Below this many available bytes more are asked for. Zero after a refusal.
    low_water: u64,
    /// The most that a waiting caller lacks, if any has begun to wait since the last demand left.
    needed: Option<u64>,
    /// Whether the server is to hear what is held, however little that has changed.
    owed: bool,
    /// How many demands have been sent, whether the last is unanswered, and the last refusal.
    demands: u64,
    asking: bool,
    refusal: Option<(u64, Error)>,
    charged_at: Instant,
}

impl Default for Promise {
    fn default() -> Self {
        Self {
            available: 0,
            charged: 0,
            stated: 0,
            window: MIN_PROMISE,
            low_water: 0,
            needed: None,
            owed: false,
            demands: 0,
            asking: false,
            refusal: None,
            charged_at: Instant(0),
        }
    }
}

impl Promise {
    fn held(&self) -> u64 {
        self.available.saturating_add(self.charged)
    }

    fn wants_more(&self) -> bool {
        self.needed.is_some() || self.available < self.low_water
    }

    /// Whether a message is due even if there is no other to go along with.
    pub(crate) fn is_due(&self) -> bool {
        let spent = self.charged == 0 && self.stated.saturating_sub(self.held()) >= WORTH_STATING;
        !self.asking && (self.wants_more() || self.owed || spent)
    }

    pub(crate) fn granted(&mut self, bytes: u64) {
        self.asking = false;
        self.available = self.available.saturating_add(bytes);
        self.stated = self.stated.saturating_add(bytes);
        self.low_water = self.available.min(self.window) / 2;
        self.window = self.window.saturating_mul(2).clamp(MIN_PROMISE, MAX_PROMISE);
        // Whoever still lacks some says so again.
        self.needed = None;
    }

    pub(crate) fn refused(&mut self, error: Error) {
        (self.asking, self.low_water, self.refusal) = (false, 0, Some((self.demands, error)));
    }

    /// Another client lacks space. The server may have stopped counting what this one holds.
    pub(crate) fn recalled(&mut self) {
        self.shrink(0, 0);
        self.owed = true;
    }

    /// Gives up all but `keep` of the available bytes, and asks for `window` the next time.
    fn shrink(&mut self, keep: u64, window: u64) {
        self.available = self.available.min(keep);
        (self.window, self.low_water) = (window, self.low_water.min(keep / 2));
        self.owed |= self.held() != self.stated;
    }

    /// Only what dirty pages need is claimed again: the server may have given the rest away.
    pub(crate) fn disconnected(&mut self) {
        (self.available, self.low_water, self.window) = (0, 0, MIN_PROMISE);
        self.owed |= self.stated > 0 || self.asking;
        self.asking = false;
    }
}

/// What one file's dirty pages have been charged.
#[derive(Default)]
pub(crate) struct Charge {
    promised: u64,
    /// For pages whose space the file has already.
    exempt: u64,
}

/// One caller's wait for space. Only a demand that leaves after it began can end it in a refusal.
#[derive(Default)]
pub struct SpaceWait {
    first_demand: Option<u64>,
}

impl<M: Memory> Cache<M> {
    fn with_charge(&mut self, ino: Ino, change: impl FnOnce(&mut Promise, &mut Charge)) {
        if let Some(node) = self.nodes.get_mut(&ino) {
            change(&mut self.links.at(node.rank).promise, &mut node.charge);
        }
    }

    /// Charges `bytes` to a file that has the write grant, if that many are available.
    pub fn try_charge(&mut self, ino: Ino, bytes: u64, now: Instant) -> bool {
        let mut charged = false;
        self.with_charge(ino, |promise, charge| {
            let Some(left) = promise.available.checked_sub(bytes) else { return };
            (promise.available, promise.charged_at, charged) = (left, now, true);
            promise.charged += bytes;
            charge.promised += bytes;
        });
        charged
    }

    /// Asks for space until `bytes` are available for `ino`. None means: call again when the cache
    /// has changed.
    pub fn await_space(
        &mut self,
        ino: Ino,
        bytes: u64,
        wait: &mut SpaceWait,
    ) -> Option<Result<(), Error>> {
        let promise = &mut self.links.at(self.rank_of(ino)).promise;
        if promise.available >= bytes {
            return Some(Ok(()));
        }
        let first = *wait.first_demand.get_or_insert(promise.demands + 1);
        match promise.refusal {
            Some((demand, error)) if demand >= first => return Some(Err(error)),
            _ if promise.asking && promise.demands >= first => {}
            _ => promise.needed = promise.needed.max(Some(bytes - promise.available)),
        }
        None
    }

    /// Counts `bytes` of `ino` as dirty that need no new space.
    pub fn exempt(&mut self, ino: Ino, bytes: u64) {
        self.with_charge(ino, |_, charge| charge.exempt = charge.exempt.saturating_add(bytes));
    }

    /// Pages of `ino` with this many `bytes` have been stored, and have taken their space.
    pub fn spend(&mut self, ino: Ino, bytes: u64) {
        self.discharge(ino, bytes, false);
    }

    /// Pages of `ino` with this many `bytes` need no space at the I/O server after all.
    pub fn refund(&mut self, ino: Ino, bytes: u64) {
        self.discharge(ino, bytes, true);
    }

    fn discharge(&mut self, ino: Ino, bytes: u64, refund: bool) {
        self.with_charge(ino, |promise, charge| {
            // It is not known which kind the pages were, and this never leaves one without space.
            let exempt = bytes.min(charge.exempt);
            let promised = (bytes - exempt).min(charge.promised);
            charge.exempt -= exempt;
            charge.promised -= promised;
            promise.charged = promise.charged.saturating_sub(promised);
            promise.available += if refund { promised } else { 0 };
        });
    }

    /// Gives back all the space of the rank of `ino` that no page has been charged for.
    pub fn return_space(&mut self, ino: Ino) {
        self.links.at(self.rank_of(ino)).promise.shrink(0, 0);
    }

    /// Whether [`Self::take_promise`] has something for the rank of `ino`, even if it is not riding.
    pub fn owes_promise(&self, ino: Ino) -> bool {
        self.links.get(self.rank_of(ino)).promise.is_due()
    }

    /// A `Promise`, if one is due. `riding` says that another message is about to be sent.
    pub fn take_promise(
        &mut self,
        rank: Rank,
        now: Instant,
        riding: bool,
    ) -> Option<Request<'static>> {
        let promise = &mut self.links.at(rank).promise;
        let idle = promise.charged_at + IDLE <= now && promise.needed.is_none();
        if riding && idle && !promise.asking {
            promise.shrink(IDLE_PROMISE, MIN_PROMISE);
        }
        if !promise.is_due() {
            return None;
        }
        promise.asking = promise.wants_more();
        promise.demands += u64::from(promise.asking);
        let (held, needed) = (promise.held(), promise.needed.take().unwrap_or(0));
        let wanted = if promise.asking { promise.window.max(needed).max(1) } else { 0 };
        (promise.stated, promise.owed) = (held, false);
        Some(Request::Promise { held, needed, wanted })
    }
}
