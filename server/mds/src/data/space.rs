//! Space for inline files, which the I/O server counts as used before it is reserved for a client.
//!
//! The figure that the I/O server has confirmed covers the inline contents, what is reserved for
//! clients, and about one more *quantum*, so that the next client to write finds room at once.

use crate::context::Context;
use crate::schedule::Timer;
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::{limits::MAX_INLINE, ClientId, Error, Instant};
use rustc_hash::FxHashMap;
use std::time::Duration;

/// The most that is reserved for one client.
const MAX_QUANTUM: u64 = 4 << 20;
/// The least that is reserved for a client that gets anything.
const MIN_QUANTUM: u64 = 4 * MAX_INLINE as u64;
/// The part of the free space that a quantum is, within those bounds. `df` shows it as used.
const FRACTION: u64 = 256;
/// With less free space than this the quantum is zero.
const MIN_FREE: u64 = 16 * MIN_QUANTUM;
/// How long the I/O server is left alone after it had no room, or failed.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Space {
    /// The bytes that are set aside for each client, until its connection ends.
    reserved: FxHashMap<ClientId, u64>,
    total_reserved: u64,
    /// The least that the I/O server counts. It is unknown at the start.
    confirmed: Option<u64>,
    quantum: u64,
    /// Whether a client went without, because the quantum was zero.
    wanted: bool,
    /// The one job that has not been answered.
    asked: Option<(u64, Request)>,
    paused_until: Instant,
}

impl Space {
    fn needed(&self, cx: &Context) -> u64 {
        cx.store.superblock().inline_bytes + self.total_reserved
    }

    fn slack(&self, cx: &Context) -> u64 {
        self.confirmed.unwrap_or(0).saturating_sub(self.needed(cx))
    }

    /// What would be reserved now for a client that has `left` bytes.
    pub fn allowance(&self, cx: &Context, left: u64) -> u64 {
        let low = left < self.quantum / 2 && !cx.store.is_short();
        let more = if low { (self.quantum - left).min(self.slack(cx)) } else { 0 };
        // Less than one file is not worth a notice.
        Some(more).filter(|&more| more >= MAX_INLINE as u64).unwrap_or(0)
    }

    /// Sets aside the allowance of `client`, which has `left` bytes.
    pub fn set_aside(&mut self, cx: &Context, client: ClientId, left: u64) -> u32 {
        let bytes = u32::try_from(self.allowance(cx, left)).unwrap_or(0);
        if bytes > 0 {
            *self.reserved.entry(client).or_default() += u64::from(bytes);
            self.total_reserved += u64::from(bytes);
        }
        self.wanted |= cx.config.inline_files && self.quantum == 0;
        bytes
    }

    /// Stops setting aside up to `bytes` for `client`.
    pub fn release(&mut self, client: ClientId, bytes: u64) {
        let Some(reserved) = self.reserved.get_mut(&client) else { return };
        let bytes = bytes.min(*reserved);
        *reserved -= bytes;
        self.total_reserved -= bytes;
        if *reserved == 0 {
            self.reserved.remove(&client);
        }
    }

    /// Brings the I/O server's figure back to one quantum above the need, if it has strayed.
    pub fn adjust(&mut self, cx: &mut Context) {
        let (goal, play) = (self.needed(cx) + self.quantum, self.quantum / 4);
        let too_high = self.confirmed.is_some_and(|bytes| bytes > goal + play.max(MIN_QUANTUM));
        let too_low = self.confirmed.is_none_or(|bytes| bytes < goal - play);
        if self.asked.is_some() || !(too_high || too_low || self.wanted) {
            return;
        }
        if too_high {
            self.reserve(cx, goal);
        } else if cx.now < self.paused_until {
            cx.timers.arm(Timer::Upkeep, self.paused_until);
        } else {
            self.ask(cx, Request::Space);
        }
    }

    fn reserve(&mut self, cx: &mut Context, bytes: u64) {
        // A lower figure may take effect before we hear so.
        self.confirmed = self.confirmed.map(|confirmed| confirmed.min(bytes));
        self.ask(cx, Request::Reserve { bytes });
    }

    fn ask(&mut self, cx: &mut Context, request: Request) {
        self.asked = Some((cx.ask_io_server(request, Vec::new()), request));
    }

    /// Takes in the I/O server's answer to `job`, if that was about this space.
    pub fn answered(&mut self, cx: &mut Context, job: u64, reply: Reply) {
        let Some((_, request)) = self.asked.take_if(|(asked, _)| *asked == job) else { return };
        if let (Request::Reserve { bytes }, Reply::Done) = (request, reply) {
            self.confirmed = Some(bytes);
        } else if let (Request::Space, Reply::Space { free, .. }) = (request, reply) {
            let free = free.saturating_add(self.slack(cx));
            let quantum = if free < MIN_FREE { 0 } else { (free / FRACTION).max(MIN_QUANTUM) };
            self.try_quantum(cx, quantum);
        } else {
            self.paused_until = cx.now + PAUSE;
            if reply == (Reply::Failed { error: Error::NoSpace }) && self.quantum > 0 {
                self.try_quantum(cx, self.quantum / 2);
            }
        }
    }

    fn try_quantum(&mut self, cx: &mut Context, bytes: u64) {
        let usable = cx.config.inline_files && bytes >= MIN_QUANTUM;
        self.quantum = if usable { bytes.min(MAX_QUANTUM) / MIN_QUANTUM * MIN_QUANTUM } else { 0 };
        self.wanted = false;
        if self.quantum == 0 {
            self.paused_until = cx.now + PAUSE;
        }
        let goal = self.needed(cx) + self.quantum;
        if self.confirmed.is_none_or(|confirmed| confirmed < goal) {
            self.reserve(cx, goal);
        }
    }
}
