//! The space that the servers have promised for this mount's dirty pages.
//!
//! A page is *charged* before it becomes dirty, so that a full store fails the `write` and not the
//! writeback. More space is asked for in the background once half of it is used, twice as much each
//! time, and what is not used goes back when the mount has stopped writing.

use crate::coherence::Charge;
use core::time::Duration;
use kinfs_proto::limits::{IDLE_PROMISE, MAX_PROMISE, MIN_PROMISE};
use kinfs_proto::{meta::Request, Error, Instant};

/// A mount that has charged nothing for this long gives its surplus back, along with another message.
const IDLE: Duration = Duration::from_secs(1);
/// The server counts stored bytes twice until it hears of them. This many are worth a message.
const WORTH_STATING: u64 = 1 << 20;

/// One caller's wait for space. Only a demand that leaves after it began can end it in a refusal.
#[derive(Default)]
pub struct SpaceWait {
    first_demand: Option<u64>,
}

/// One rank's promise.
pub struct Promise {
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
    pub(crate) fn shrink(&mut self, keep: u64, window: u64) {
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

    /// Charges `bytes` to a file that has the write grant, if that many are available.
    pub(crate) fn try_charge(&mut self, charge: &mut Charge, bytes: u64, now: Instant) -> bool {
        let Some(left) = self.available.checked_sub(bytes) else { return false };
        (self.available, self.charged_at) = (left, now);
        self.charged += bytes;
        charge.promised += bytes;
        true
    }

    /// Asks for space until `bytes` are available. None means that the caller must wait.
    pub(crate) fn ask_for(
        &mut self,
        bytes: u64,
        wait: &mut SpaceWait,
    ) -> Option<Result<(), Error>> {
        if self.available >= bytes {
            return Some(Ok(()));
        }
        let first = *wait.first_demand.get_or_insert(self.demands + 1);
        match self.refusal {
            Some((demand, error)) if demand >= first => return Some(Err(error)),
            _ if self.asking && self.demands >= first => {}
            _ => self.needed = self.needed.max(Some(bytes - self.available)),
        }
        None
    }

    /// Pages with this many `bytes` are no longer dirty. Gives how many of them had been promised.
    pub(crate) fn spend(&mut self, charge: &mut Charge, bytes: u64) -> u64 {
        // It is not known which kind the pages were, and this never leaves one without space.
        let exempt = bytes.min(charge.exempt);
        let promised = (bytes - exempt).min(charge.promised);
        charge.exempt -= exempt;
        charge.promised -= promised;
        self.charged = self.charged.saturating_sub(promised);
        promised
    }

    /// Like [`Self::spend`], for pages that have taken no space.
    pub(crate) fn refund(&mut self, charge: &mut Charge, bytes: u64) {
        self.available += self.spend(charge, bytes);
    }

    /// A `Promise`, if one is due. `riding` says that another message is about to be sent.
    pub fn take_request(&mut self, now: Instant, riding: bool) -> Option<Request<'static>> {
        let idle = self.charged_at + IDLE <= now && self.needed.is_none();
        if riding && idle && !self.asking {
            self.shrink(IDLE_PROMISE, MIN_PROMISE);
        }
        if !self.is_due() {
            return None;
        }
        self.asking = self.wants_more();
        self.demands += u64::from(self.asking);
        let (held, needed) = (self.held(), self.needed.take().unwrap_or(0));
        let wanted = if self.asking { self.window.max(needed).max(1) } else { 0 };
        (self.stated, self.owed) = (held, false);
        Some(Request::Promise { held, needed, wanted })
    }
}
