//! Checks on a client's cache, before and after each message that it takes in.

use super::Machine;
use crate::network::Frame;
use kinfs_client::{ops::driver::Mount as _, Cache, Host, Need, Trust};
use kinfs_proto::meta::{Fact, Outcome, Reply, Session};
use kinfs_proto::{decode, Attrs, Rank, RequestId};

/// Has `receive` take in `frame` from `rank`, between the checks.
pub fn around_receiving<T>(
    machine: &Machine,
    rank: Rank,
    frame: &Frame,
    receive: impl FnOnce() -> T,
) -> T {
    let reply = (frame.id != RequestId::NONE).then(|| decode::<Reply<'_>>(&frame.body).unwrap());
    if let Some(reply) = &reply {
        check_trusted_attrs(machine, reply);
    }
    let result = receive();
    if let Some(Reply { outcome: Outcome::Attached { session }, .. }) = reply {
        check_moved_subtrees(machine, rank, session);
        check_reported_losses(machine, rank, session);
    }
    let unsynced = machine.client().peek(|cache| cache.links[rank].log.count());
    machine.recorder.check_synced(rank, unsynced);
    result
}

/// The attributes that the cache trusts must be just those that the server says.
fn check_trusted_attrs(machine: &Machine, reply: &Reply<'_>) {
    let (client, recorder) = (machine.client(), &machine.recorder);
    for fact in reply.facts.iter() {
        let Fact::Inode { attrs: attrs @ Attrs { ino, .. }, .. } = fact else { continue };
        let computed = recorder.take_computed(ino);
        let trusted = |cache: &mut Cache<_>| {
            let current = cache.inodes.trust(ino, Need::Status, client.now()) == Trust::Current;
            let at_rest = !recorder.awaits_a_change() && cache.links.log_len() == 0;
            cache.inodes.snapshot(ino).filter(|_| current && at_rest)
        };
        if let Some(snapshot) = client.peek(trusted) {
            assert_eq!(snapshot.attrs, attrs, "client {} disagrees with the server", machine.index);
            machine.sim().add("audited attributes", computed.into());
        }
    }
}

/// The cache has taken in `session`. Once the client is ready, `rank` changes the subtrees that it has
/// received without telling it, so no promise of their old rank may count any more.
fn check_moved_subtrees(machine: &Machine, rank: Rank, session: Session) {
    let client = machine.client();
    for top in machine.world.servers.transfers().received_by(rank, session.transfers) {
        let trust = client.peek(|cache| cache.inodes.trust(top, Need::Access, client.now()));
        let elsewhere =
            client.peek(|cache| cache.inodes.snapshot(top)).is_some_and(|it| it.rank != rank);
        assert!(
            trust != Trust::Current || !elsewhere,
            "{top:?} has moved, and a client trusts its old rank"
        );
    }
}

/// The cache has taken in `session`. It must report a loss if there is one, and only then.
fn check_reported_losses(machine: &Machine, rank: Rank, session: Session) {
    let (sim, client, recorder) = (machine.sim(), machine.client(), &machine.recorder);
    let lost = session.delegation_revoked.then(|| recorder.lose_log(rank, sim.moment())).flatten();
    let told = |ino| client.peek(|cache| cache.take_loss(ino));
    assert_eq!(told(None), lost.is_some(), "whether the client is told of a loss");
    sim.add("logs lost with a delegation", lost.is_some().into());
    for ino in lost.into_iter().flatten() {
        let in_use = machine.mount.inode(ino).is_some();
        assert!(told(Some(ino)) || !in_use, "the users of {ino:?} are not told of its loss");
    }
    let replayed = client.peek(|cache| cache.links[rank].log.count());
    sim.add("replayed changes", replayed as u64);
    if replayed > 0 || session.delegation_revoked {
        recorder.recovering();
    }
}
