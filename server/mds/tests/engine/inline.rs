use crate::{deferring::*, requests::*, world::*};
use kinfs_mds::{Config, Host};
use kinfs_proto::data::{self, Mac};
use kinfs_proto::limits::MAX_INLINE;
use kinfs_proto::meta::{Fact, Grant, Notice, Outcome, Reply, Request};
use kinfs_proto::{to_vec, Error, Ino, Kind, List};
use std::time::Duration;

/// A file that A is writing without a delegation, with five of its eleven bytes published.
fn being_written() -> (World, Ino) {
    let mut w = World::new();
    let ino = w.ino(A, create_for_writing("f"));
    w.send_one_way(A, Request::ReturnDelegation);
    w.apply(A, 1, &[fill(ino, 6, b"world"), fill(ino, 0, b"hello")]);
    w.ok(A, Request::Publish { ino, written: written(5) });
    w.ok(B, Request::Open { ino });
    (w, ino)
}

/// The signature in a reply's `Granted` or `Ticket`.
fn ticket(reply: Reply<'_>) -> Option<Mac> {
    reply.facts.iter().find_map(|fact| match fact {
        Fact::Granted { write, .. } | Fact::Ticket { write, .. } => Some(write),
        _ => None,
    })
}

#[test]
fn an_inline_file_is_written_cut_and_removed_without_the_io_server() {
    let (mut w, ino) = being_written();
    w.restart();
    w.reconnect(A, &[kept_for_writing(ino)]);
    [B, C].into_iter().for_each(|peer| w.reconnect(peer, &[]));
    assert_eq!((w.read(A, ino), w.count("inline_bytes")), (Some(&b"hello\0world"[..]), 512));
    let cut = told(w.ok(A, Request::Truncate { ino, written: written(2) }), ino).attrs;
    assert_eq!((cut.size, cut.allocated, w.read(A, ino)), (2, 512, Some(&b"he"[..])));
    w.ok(A, release(ino, Some(2), false));
    assert_eq!(ticket(w.ok(A, acquire(ino, Grant::Write))), Some(Mac::default()));
    w.ok(A, unlink(ROOT, "f", ino));
    w.give_back(A, w.peers[A].seen, &[ino]);
    assert_eq!((w.count("inodes"), w.count("inline_bytes"), w.jobs.len()), (1, 0, 0));
}

#[test]
fn a_revocation_drops_unpublished_bytes_at_once_and_later_fills_are_refused() {
    let (mut w, ino) = being_written();
    let question = w.park(B, stat(ino));
    w.pass(LEASE);
    assert_eq!((told(w.reply(B, question), ino).attrs.generation.0, w.jobs.len()), (2, 0));
    w.ack(A);
    w.batch(A, 3, &[fill(ino, 0, b"late")]);
    assert_eq!(w.notices(A), [Notice::Revoked { ino }, Notice::Applied { upto: 3 }]);
    assert_eq!(w.read(B, ino), Some(&b"hello"[..]));
    w.fails(A, Request::Spill { ino }, Error::Revoked);
}

#[test]
fn an_empty_file_spills_without_a_job_and_is_then_the_io_servers() {
    let mut w = World::new();
    let ino = w.ino(A, create_for_writing("f"));
    for _ in 0..2 {
        let reply = w.ok(A, Request::Spill { ino });
        assert_eq!((told(reply, ino).attrs.inline, ticket(reply)), (false, Some(Mac([2; 16]))));
    }
    assert_eq!((w.read(A, ino), w.jobs.len()), (None, 0));
    w.ok(A, release(ino, Some(1), false));
    w.ok(A, unlink(ROOT, "f", ino));
    w.give_back(A, w.peers[A].seen, &[ino]);
    assert_eq!(w.store(data::Reply::Done), data::Request::Remove { ino });
}

#[test]
fn a_spill_is_answered_once_stored_over_a_failure_and_a_restart() {
    let (mut w, ino) = being_written();
    let id = w.park(A, Request::Spill { ino });
    w.store(data::Reply::Failed { error: Error::Io });
    w.pass(Duration::from_secs(1));
    assert_eq!(w.jobs.len(), 1);
    w.restart();
    w.reconnect(A, &[kept_for_writing(ino)]);
    w.send_bytes(A, id, to_vec(&Request::Spill { ino }));
    assert!(w.waits(A, id) && w.read(A, ino).is_some());
    assert_eq!((w.store(STORED), &w.put[..]), (data::Request::Put { ino }, &b"hello\0world"[..]));
    let reply = w.reply(A, id);
    assert_eq!((told(reply, ino).attrs.allocated, ticket(reply)), (4096, Some(Mac([2; 16]))));
    w.restart();
    assert_eq!((w.count("inline_bytes"), w.jobs.len()), (0, 0));
}

#[test]
fn a_spill_to_a_full_disk_fails_and_loses_nothing() {
    let (mut w, ino) = being_written();
    let id = w.park(A, Request::Spill { ino });
    w.store(data::Reply::Failed { error: Error::NoSpace });
    assert_eq!(w.peers[A].replies[&id].outcome, Outcome::Failed { error: Error::NoSpace });
    assert!(w.read(A, ino).is_some() && w.jobs.is_empty());

    w.ok(A, Request::Truncate { ino, written: written(0) });
    let id = w.park(A, Request::Spill { ino });
    assert_eq!((w.store(STORED), &w.put[..]), (data::Request::Put { ino }, &b""[..]));
    assert!(ticket(w.reply(A, id)).is_some());
}

#[test]
fn bytes_that_change_during_a_spill_are_put_again() {
    let (mut w, ino) = being_written();
    let id = w.park(A, Request::Spill { ino });
    w.ok(A, Request::Truncate { ino, written: written(2) });
    w.store(STORED);
    assert_eq!(w.put, b"he");
    w.apply(A, 3, &[fill(ino, 2, b"y")]);
    w.store(STORED);
    assert!(w.put == b"hey" && w.waits(A, id));
    w.store(STORED);
    w.reply(A, id);
    w.batch(A, 4, &[fill(ino, 0, b"too late")]);
    assert_eq!(w.count("forfeits"), 1);
}

#[test]
fn a_spill_outlasts_its_writers_grant_and_others_wait_for_it() {
    let (mut w, ino) = being_written();
    let spill = w.park(A, Request::Spill { ino });
    let question = w.park(B, stat(ino));
    w.pass(LEASE);
    assert!(!w.waits(A, spill));
    w.store(STORED);
    assert!(w.put == b"hello" && w.waits(B, question));
    w.store(STORED);
    assert!(!told(w.reply(B, question), ino).attrs.inline);
}

#[test]
fn a_file_that_is_removed_during_its_spill_is_dropped_after_it() {
    let (mut w, ino) = being_written();
    w.park(A, Request::Spill { ino });
    w.ok(A, release(ino, Some(11), false));
    w.ok(A, unlink(ROOT, "f", ino));
    [A, B].into_iter().for_each(|peer| w.give_back(peer, w.peers[peer].seen, &[ino]));
    assert_eq!(w.store(STORED), data::Request::Put { ino });
    assert_eq!(w.store(data::Reply::Done), data::Request::Remove { ino });
    assert_eq!((w.count("inodes"), w.count("inline_bytes")), (1, 0));
}

#[test]
fn reading_ahead_brings_what_fits_is_settled_and_may_be_read() {
    let (mut w, unsettled) = being_written();
    let guest = w.mount(Host { root_squash: true, ..Host::default() });
    let mut files = vec![unsettled];
    for index in 0..20 {
        let ino = w.ino(A, create_for_writing(&index.to_string()));
        w.send_one_way(A, Request::ReturnDelegation);
        w.apply(A, 3 + index, &[fill(ino, 0, &[7; MAX_INLINE])]);
        w.ok(A, release(ino, Some(MAX_INLINE as u64), false));
        files.push(ino);
    }
    w.ok(A, chmod(files[1], 0o600));
    w.send_one_way(A, Request::ReturnDelegation);
    files
        .iter()
        .filter(|&&ino| ino != files[2])
        .for_each(|&ino| _ = w.ok(guest, Request::Open { ino }));
    let ahead = List::new(&files);
    w.fails(guest, Request::ReadInline { ino: files[1], ahead }, Error::Denied);
    w.fails(guest, Request::ReadInline { ino: ROOT, ahead }, Error::IsDirectory);
    let reply = w.ok(guest, Request::ReadInline { ino: files[20], ahead });
    let brought = reply.facts.iter().map(|fact| match fact {
        Fact::Contents { ino, bytes, .. } if bytes == [7; MAX_INLINE] => ino,
        _ => panic!("{fact:?}"),
    });
    assert_eq!(brought.collect::<Vec<_>>(), files[3..15]);
}

#[test]
fn with_inline_files_off_only_a_deferred_create_is_inline_and_old_ones_stay_readable() {
    let (mut w, old) = being_written();
    w.config = Config { inline_files: false, ..w.config };
    w.restart();
    [A, B, C].into_iter().for_each(|peer| w.reconnect(peer, &[kept(old)]));
    assert!(w.read(B, old).is_some());
    assert_eq!(ticket(w.ok(A, create_for_writing("g"))), Some(Mac([2; 16])));
    let ino = w.number(A);
    w.apply(A, 3, &[logged_create(create(ROOT, "h", Kind::File), ino)]);
    assert_eq!(
        (w.stat(A, ino).attrs.inline, w.peers[A].reserved.bytes, w.disk.reserved),
        (true, 0, 512)
    );
}

#[test]
fn bytes_that_their_writer_never_published_go_with_its_grant() {
    let mut w = World::new();
    let ino = w.ino(A, create_for_writing("f"));
    w.send_one_way(A, Request::ReturnDelegation);
    w.apply(A, 1, &[fill(ino, 0, b"kept, and not kept")]);
    w.ok(A, Request::Publish { ino, written: written(4) });
    w.ok(A, release(ino, None, false));
    let read = w.ok(A, Request::ReadInline { ino, ahead: Default::default() });
    assert_eq!(read.outcome, Outcome::Bytes { bytes: b"kept" });
}
