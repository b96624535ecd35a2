//! The rules of the protocol that a message must keep. A breach closes its connection.

use crate::context::Context;
use crate::handlers::profile::{Class, Profile};
use crate::session::{Connection, Origin, Phase};
use kinfs_proto::{limits::MAX_BATCH, RequestId};

/// Checks a request against the state of its connection and of its slot.
pub fn check(
    cx: &Context,
    conn: &Connection,
    from: &Origin,
    profile: &Profile<'_>,
) -> Result<(), &'static str> {
    let attaching = conn.phase == Phase::New && cx.parking.of(from.conn).next().is_some();
    let (one_way, slot) = (profile.class == Class::OneWay, from.id.slot());
    let last = || cx.sessions.get(from.client)?.applied(slot);
    if !profile.phases.contains(&conn.phase) || attaching {
        Err("a request came out of turn: Attach, Keep and Ready come first, and once")
    } else if one_way != (from.id == RequestId::NONE) {
        Err("a request has the wrong kind of id")
    } else if profile.longest_list > MAX_BATCH {
        Err("a list is too long")
    } else if profile.seen > conn.sent {
        Err("the client claims to have seen a message that was not sent")
    } else if !one_way && cx.parking.uses_slot(from.conn, slot) {
        Err("a slot was used again before its reply")
    } else if profile.class == Class::Change && last().is_some_and(|last| last.id > from.id) {
        Err("a change is older than the last one in its slot")
    } else {
        Ok(())
    }
}
