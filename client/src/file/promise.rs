//! Asking a metadata server to promise space for this mount's dirty pages.
//!
//! More space is asked for in the background once half of it is used, twice as much each time, and
//! what is not used goes back when the mount has stopped writing.

use crate::base::{Memory, Space};
use core::time::Duration;
use kinfs_proto::limits::{IDLE_PROMISE, MAX_PROMISE, MIN_PROMISE};
use kinfs_proto::{meta::Request, Error, Instant, Rank};

/// A mount that has charged nothing for this long gives its surplus back, along with another message.
const IDLE: Duration = Duration::from_secs(1);
/// The server counts stored bytes twice until it hears of them. This many are worth a message.
const WORTH_STATING: u64 = 1 << 20;

/// One caller's wait for space. Only a demand that leaves after it began can end it in a refusal.
#[derive(Default)]
pub struct SpaceWait {
    first_demand: Option<u64>,
}

/// The messages about one rank's [`Space`].
pub struct Promise<M: Memory> {
    shared: M::Shared,
    rank: Rank,
    /// What the server takes this mount to hold.
    stated: u64,
    /// How much is asked for next.
    window: u64,
    /// The most that a waiting caller lacks, if any has begun to wait since the last demand left.
    needed: Option<u64>,
    /// Whether the server is to hear what is held, however little that has changed.
    owed: bool,
    /// How many demands have been sent.
    demands: u64,
    /// Whether the last demand is unanswered.
    asking: bool,
    /// The number of the last demand that was refused, and why it was.
    refusal: Option<(u64, Error)>,
}

impl<M: Memory> Promise<M> {
    pub(crate) fn new(shared: M::Shared, rank: Rank) -> Self {
        let (stated, needed, owed, demands, asking, refusal) = Default::default();
        Self { shared, rank, stated, window: MIN_PROMISE, needed, owed, demands, asking, refusal }
    }

    fn space(&self) -> &Space {
        self.shared.space(self.rank)
    }

    fn wants_more(&self) -> bool {
        self.needed.is_some() || self.space().is_low()
    }

    /// Whether a message is due even if there is no other to go along with.
    pub(crate) fn is_due(&self) -> bool {
        let (held, available) = (self.space().held(), self.space().available());
        let spent = held <= available && self.stated.saturating_sub(held) >= WORTH_STATING;
        !self.asking && (self.wants_more() || self.owed || spent)
    }

    pub(crate) fn granted(&mut self, bytes: u64) {
        self.space().grow(bytes, self.window);
        self.stated = self.stated.saturating_add(bytes);
        self.window = self.window.saturating_mul(2).clamp(MIN_PROMISE, MAX_PROMISE);
        // Whoever still lacks some says so again.
        (self.asking, self.needed) = (false, None);
    }

    pub(crate) fn refused(&mut self, error: Error) {
        self.space().stop_asking();
        (self.asking, self.refusal) = (false, Some((self.demands, error)));
    }

    /// Another client lacks space. The server may have stopped counting what this one holds.
    pub(crate) fn recalled(&mut self) {
        self.give_back();
        self.owed = true;
    }

    /// Gives back all the space that no page has been charged for.
    pub(crate) fn give_back(&mut self) {
        self.shrink(0, 0);
    }

    /// Gives up all but `keep` of the available bytes, and asks for `window` the next time.
    fn shrink(&mut self, keep: u64, window: u64) {
        self.space().shrink(keep);
        self.window = window;
        self.owed |= self.space().held() != self.stated;
    }

    /// Only what dirty pages need is claimed again: the server may have given the rest away.
    pub(crate) fn disconnected(&mut self) {
        self.space().shrink(0);
        self.owed |= self.stated > 0 || self.asking;
        (self.asking, self.window) = (false, MIN_PROMISE);
    }

    /// Asks for space until `bytes` are available. None means that the caller must wait.
    pub fn ask_for(&mut self, bytes: u64, wait: &mut SpaceWait) -> Option<Result<(), Error>> {
        let lacking = bytes.saturating_sub(self.space().available());
        if lacking == 0 {
            return Some(Ok(()));
        }
        let first = *wait.first_demand.get_or_insert(self.demands + 1);
        match self.refusal {
            Some((demand, error)) if demand >= first => return Some(Err(error)),
            _ if self.asking && self.demands >= first => {}
            _ => self.needed = self.needed.max(Some(lacking)),
        }
        None
    }

    /// A `Promise`, if one is due. `piggyback` says that another message is about to be sent.
    pub fn take_request(&mut self, now: Instant, piggyback: bool) -> Option<Request<'static>> {
        let idle = self.space().charged_at() + IDLE <= now && self.needed.is_none();
        if piggyback && idle && !self.asking {
            self.shrink(IDLE_PROMISE, MIN_PROMISE);
        }
        if !self.is_due() {
            return None;
        }
        self.asking = self.wants_more();
        self.demands += u64::from(self.asking);
        let (held, needed) = (self.space().held(), self.needed.take().unwrap_or(0));
        let wanted = if self.asking { self.window.max(needed).max(1) } else { 0 };
        (self.stated, self.owed) = (held, false);
        Some(Request::Promise { held, needed, wanted })
    }
}
