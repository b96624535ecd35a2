use crate::{deferring::*, requests::*, world::*};
use kinfs_mds::Config;
use kinfs_proto::meta::{Notice, Request};
use kinfs_proto::Error;
use std::time::Duration;

const FULL: Notice = Notice::NotPromised { error: Error::NoSpace };

fn promise(held: u64, needed: u64, wanted: u64) -> Request<'static> {
    Request::Promise { held, needed, wanted }
}

/// A store with room for 8 MiB, all of which A has been promised.
fn all_promised() -> World {
    let mut w = World::on(Disk::new(8 * MIB), Config { inline_files: false, ..Config::default() });
    w.send_one_way(A, promise(0, 1, 8 * MIB));
    assert_eq!(w.notices(A), [Notice::Promised { bytes: 8 * MIB }]);
    w
}

#[test]
fn the_io_server_sets_aside_what_all_clients_hold() {
    let mut w = all_promised();
    w.send_one_way(A, promise(3 * MIB, 0, 0));
    w.send_one_way(B, promise(0, MIB, 2 * MIB));
    assert_eq!(
        (w.notices(B), w.disk.promised),
        (vec![Notice::Promised { bytes: 2 * MIB }], 5 * MIB)
    );
    w.ok(A, Request::Detach);
    assert_eq!(w.disk.promised, 2 * MIB);
}

#[test]
fn others_are_asked_for_their_surplus_before_a_program_is_refused() {
    for returned in [false, true] {
        let mut w = all_promised();
        w.send_one_way(B, promise(0, MIB, MIB));
        assert_eq!((w.notices(A), w.notices(B)), (vec![Notice::SpaceShort], vec![]));
        if returned {
            w.send_one_way(A, promise(0, 0, 0));
        }
        w.pass(Duration::from_secs(1));
        assert_eq!(w.notices(B), [if returned { Notice::Promised { bytes: MIB } } else { FULL }]);
    }
}

#[test]
fn a_demand_that_nobody_waits_for_disturbs_nobody() {
    let mut w = all_promised();
    w.send_one_way(B, promise(0, 0, MIB));
    assert_eq!((w.notices(A), w.notices(B)), (vec![], vec![FULL]));
}

#[test]
fn a_broken_connection_ends_a_promise_unless_its_client_may_have_dirty_pages() {
    for writing in [false, true] {
        let mut w = all_promised();
        if writing {
            w.ino(A, create_for_writing("f"));
        }
        w.disconnect(A);
        assert_eq!(w.disk.promised, if writing { 8 * MIB } else { 0 });
    }
}

#[test]
fn after_a_restart_nobody_gets_space_until_all_have_said_what_they_hold() {
    let mut w = all_promised();
    w.restart();
    (B..w.peers.len()).for_each(|peer| w.reconnect(peer, &[]));
    w.send_one_way(B, promise(0, 1, 8 * MIB));
    assert_eq!((w.notices(B), w.disk.promised), (vec![], 8 * MIB));
    w.attach(A);
    w.send_one_way(A, promise(6 * MIB, 0, 0));
    w.send_one_way(A, Request::Ready);
    assert_eq!(w.notices(B), [Notice::Promised { bytes: 2 * MIB }]);
}

#[test]
fn a_client_without_a_lease_loses_its_promise_to_one_that_needs_the_space() {
    let mut w = all_promised();
    w.pass(LEASE);
    w.send_one_way(B, promise(0, MIB, MIB));
    w.pass(Duration::from_secs(1));
    assert_eq!(w.notices(B), [Notice::Promised { bytes: MIB }]);
}
