//! The rules of the protocol that a message must keep. A breach closes its connection.

use crate::engine::call::Origin;
use crate::engine::changes::is_change;
use crate::session::client::{Conn, Phase};
use crate::Engine;
use kinfs_proto::limits::MAX_BATCH;
use kinfs_proto::meta::Request;
use kinfs_proto::RequestId;

fn expects_reply(request: &Request<'_>) -> bool {
    use Request::*;
    !matches!(
        request,
        Keep { .. }
            | Trace { .. }
            | Ready
            | Ack { .. }
            | GiveBack { .. }
            | Batch { .. }
            | ReturnDelegation
            | CancelWait { .. }
            | Offer { .. }
            | Report { .. }
            | Promise { .. }
            | Follow { .. }
    )
}

/// Checks a request against the state of its connection.
pub fn admit(request: &Request<'_>, id: RequestId, conn: &Conn) -> Result<(), &'static str> {
    let Conn { phase, sent, .. } = *conn;
    let in_turn = match request {
        Request::Attach { .. } => phase == Phase::New && conn.attaching.is_none(),
        Request::Batch { .. } | Request::Promise { .. } => {
            matches!(phase, Phase::Keeping | Phase::Ready)
        }
        Request::Keep { .. } | Request::Trace { .. } | Request::Ready => phase == Phase::Keeping,
        _ => phase == Phase::Ready,
    };
    let (longest, seen) = match *request {
        Request::Keep { inodes } | Request::Trace { inodes } => (inodes.len(), sent),
        Request::Batch { changes, .. } => (changes.len(), sent),
        Request::ReadInline { ahead, .. } => (ahead.len(), sent),
        Request::Report { opened, peer_stats } => (opened.len().max(peer_stats.len()), sent),
        Request::Ack { seen } => (0, seen),
        Request::GiveBack { seen, inodes, names, accessed } => {
            (inodes.len().max(names.len()).max(accessed.len()), seen)
        }
        _ => (0, sent),
    };
    let breaches = [
        (!in_turn, "a request came out of turn: Attach, Keep and Ready come first, and once"),
        (expects_reply(request) == (id == RequestId::NONE), "a request has the wrong kind of id"),
        (longest > MAX_BATCH, "a list is too long"),
        (seen > sent, "the client claims to have seen a message that was not sent"),
    ];
    breaches.into_iter().find(|&(broken, _)| broken).map_or(Ok(()), |(_, reason)| Err(reason))
}

impl Engine {
    /// Renews the sender's lease, and checks its use of slots.
    pub(crate) fn heard(
        &mut self,
        from: &Origin,
        request: &Request<'_>,
    ) -> Result<(), &'static str> {
        let Some(client) = self.renew_lease(from.conn) else { return Ok(()) };
        let slot = from.id.slot();
        if expects_reply(request) && client.parked.contains_key(&slot) {
            return Err("a slot was used again before its reply");
        }
        if let Some(last) = is_change(request).then(|| client.applied.get(&slot)).flatten().copied()
        {
            if last.id > from.id {
                return Err("a change is older than the last one in its slot");
            }
            self.counters.replays += u64::from(last.id == from.id);
        }
        Ok(())
    }
}
