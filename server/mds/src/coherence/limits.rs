//! How the table of holds is kept within bounds.

use super::holds::Holds;
use crate::context::Context;
use kinfs_proto::meta::Notice;
use kinfs_proto::{ClientId, Ino, Instant};
use std::time::Duration;

/// The time between two rounds of `Trim`, unless the table goes on growing.
const TRIM_INTERVAL: Duration = Duration::from_secs(1);

/// Whether the table has room for a hold on `ino`, or on an inode that is to be made.
pub fn has_room_for_hold(cx: &Context, holds: &Holds, client: ClientId, ino: Option<Ino>) -> bool {
    let max = cx.config.max_holds;
    // The clients that have filled the table must not keep out one that has little of it.
    let has_little = || holds.count(client) < max / cx.sessions.iter().len().max(1);
    holds.total() / 2 < max
        || ino.is_some_and(|ino| holds.get(client, ino).is_some())
        || (holds.total() / 5 < max && has_little())
}

/// Whether the table has room for a hold that a client had before it attached again.
///
/// After a restart, the clients that came back first may have filled the table. Refusing would take
/// open files from the rest, so there is as much room again as the last server could have given.
pub fn has_room_to_keep(cx: &Context, holds: &Holds, client: ClientId, ino: Ino) -> bool {
    holds.total() / 4 < cx.config.max_holds || has_room_for_hold(cx, holds, client, Some(ino))
}

/// Asks clients to give holds back.
#[derive(Default)]
pub struct Trimmer {
    /// The next round is at this time, or when the table has grown beyond `high_water`.
    due: Instant,
    high_water: usize,
}

impl Trimmer {
    /// Asks the largest holders to come down to one level, at which a tenth of the table is free.
    pub fn trim(&mut self, cx: &mut Context, holds: &Holds) {
        let (total, max) = (holds.total(), cx.config.max_holds);
        self.high_water = self.high_water.min(total + max / 10);
        if total <= max || (cx.now < self.due && total <= self.high_water) {
            return;
        }
        (self.due, self.high_water) = (cx.now + TRIM_INTERVAL, total + max / 10);
        let ready = cx.sessions.clients().into_iter().filter(|&it| cx.sessions.is_ready(it));
        let mut sizes = Vec::from_iter(ready.map(|client| (holds.count(client), client)));
        sizes.sort_unstable_by(|a, b| b.cmp(a));
        let excess = total - (max - max / 10);
        let (mut sum, mut level) = (0, 0);
        for (index, &(size, _)) in sizes.iter().enumerate() {
            if index > 0 && size <= level {
                break;
            }
            sum += size;
            level = sum.saturating_sub(excess) / (index + 1);
        }
        for (size, client) in sizes.into_iter().filter(|&(size, _)| size > level) {
            let count = u32::try_from(size - level).unwrap_or(u32::MAX);
            cx.tell(client, Notice::Trim { count });
        }
    }
}
