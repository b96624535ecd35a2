//! Space for inline files, which the I/O server counts as used before it is promised to anybody.
//!
//! The figure that it has confirmed covers the inline contents, what clients have been promised,
//! and about one more *share*, so that the next client to write finds room without waiting.

use crate::engine::call::{require, Call};
use crate::session::timers::Timer;
use crate::Engine;
use kinfs_proto::limits::MAX_INLINE;
use kinfs_proto::{data, Error, Instant};
use std::time::Duration;

/// The most that one client is promised.
const MAX_SHARE: u64 = 4 << 20;
/// The least, other than none.
const MIN_SHARE: u64 = 4 * MAX_INLINE as u64;
/// The part of the free space that a share is, within those bounds. `df` shows it as used.
const FRACTION: u64 = 256;
/// With less free space than this there is no share.
const MIN_FREE: u64 = 16 * MIN_SHARE;
/// How long the I/O server is left alone after it had no room, or failed.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Space {
    /// The sum over all clients.
    pub promised: u64,
    /// The least that the I/O server counts. Unknown at the start.
    confirmed: Option<u64>,
    share: u64,
    /// Whether a client went without, because there was no share.
    wanted: bool,
    /// The one job that has not been answered.
    asked: Option<(u64, data::Request)>,
    paused_until: Instant,
}

impl Engine {
    /// Refuses to add to a store that is short of space. A logged change was promised its room.
    pub(crate) fn room_in_store(&self, call: &Call<'_>) -> Result<(), Error> {
        require(call.logged || !self.db.is_short(), Error::NoSpace)
    }

    fn space_needed(&self) -> u64 {
        self.superblock.inline_bytes + self.space.promised
    }

    fn slack(&self) -> u64 {
        self.space.confirmed.unwrap_or(0).saturating_sub(self.space_needed())
    }

    /// What a client that has `left` bytes would be promised now.
    pub(crate) fn allowance(&self, left: u64) -> u64 {
        let share = self.space.share;
        let more = if left < share / 2 { (share - left).min(self.slack()) } else { 0 };
        // Crumbs are not worth a notice.
        if more >= MAX_INLINE as u64 && !self.db.is_short() {
            more
        } else {
            0
        }
    }

    /// Sets aside the allowance of a client that has `left` bytes.
    pub(crate) fn set_aside(&mut self, left: u64) -> u32 {
        let bytes = u32::try_from(self.allowance(left)).unwrap_or(0);
        self.space.promised += u64::from(bytes);
        self.space.wanted |= self.config.inline_files && self.space.share == 0;
        bytes
    }

    /// Brings the I/O server's figure back to one share above the need, if it has strayed.
    pub(crate) fn adjust_space(&mut self) {
        let Space { confirmed, share, wanted, asked, paused_until, .. } = self.space;
        let (needed, play) = (self.space_needed(), share / 4);
        let goal = needed + share;
        let too_high = confirmed.is_some_and(|bytes| bytes > goal + play.max(MIN_SHARE));
        let too_low = confirmed.is_none_or(|bytes| bytes < goal - play);
        if asked.is_some() || !(too_high || too_low || wanted) {
            return;
        }
        if too_high {
            self.reserve(goal);
        } else if self.now < paused_until {
            self.timers.arm(Timer::Space, paused_until);
        } else {
            self.ask_about_space(data::Request::Space);
        }
    }

    fn reserve(&mut self, bytes: u64) {
        // A lower figure may take effect before we hear so.
        self.space.confirmed = self.space.confirmed.map(|confirmed| confirmed.min(bytes));
        self.ask_about_space(data::Request::Reserve { bytes });
    }

    fn ask_about_space(&mut self, request: data::Request) {
        self.space.asked = Some((self.ask_io_server(request, Vec::new()), request));
    }

    pub(crate) fn space_answered(&mut self, job: u64, reply: data::Reply) {
        let Some((_, request)) = self.space.asked.take_if(|asked| asked.0 == job) else { return };
        match (request, reply) {
            (data::Request::Reserve { bytes }, data::Reply::Done) => {
                self.space.confirmed = Some(bytes)
            }
            (data::Request::Space, data::Reply::Space { free, .. }) => {
                let free = free.saturating_add(self.slack());
                self.try_share(if free < MIN_FREE { 0 } else { (free / FRACTION).max(MIN_SHARE) });
            }
            (_, reply) => {
                self.space.paused_until = self.now + PAUSE;
                if reply == (data::Reply::Failed { error: Error::NoSpace }) && self.space.share > 0
                {
                    self.try_share(self.space.share / 2);
                }
            }
        }
    }

    fn try_share(&mut self, bytes: u64) {
        let usable = self.config.inline_files && bytes >= MIN_SHARE;
        let share = if usable { bytes.min(MAX_SHARE) / MIN_SHARE * MIN_SHARE } else { 0 };
        (self.space.share, self.space.wanted) = (share, false);
        if share == 0 {
            self.space.paused_until = self.now + PAUSE;
        }
        let goal = self.space_needed() + share;
        if self.space.confirmed.is_none_or(|confirmed| confirmed < goal) {
            self.reserve(goal);
        }
    }
}
