//! The sessions that a machine has left behind in an earlier boot.

use crate::checking::{key, repair, verdict};
use crate::{requests::*, world::*};
use kinfs_mds::check::Area;
use kinfs_mds::Host;
use kinfs_proto::limits::CONNECT_TIMEOUT;
use kinfs_proto::meta::Request;
use kinfs_proto::{hello::Boot, peer::Ip, ClientId, Ino, Kind};
use kinfs_store::maps::Record;
use std::net::IpAddr;

const BOOTS: u8 = 23;

fn in_boot(number: u8) -> Host {
    let boot = Boot { id: [number; 16], ..Boot::default() };
    Host { name: "node".into(), boot: Some(boot), ..Host::default() }
}

/// Two mounts of a machine's first boot, which alone hold a file that A has removed.
fn holding_a_removed_file() -> (World, [usize; 2], Ino) {
    let mut w = World::synchronous();
    let old = [(); 2].map(|()| w.mount(in_boot(1)));
    let ino = w.ino(old[0], create(ROOT, "f", Kind::File));
    for peer in old {
        w.ok(peer, Request::Open { ino });
    }
    w.ok(A, lookup(ROOT, "f"));
    w.done(A, unlink(ROOT, "f", ino));
    w.reconnect(A, &[]);
    assert_eq!((w.count("sessions"), w.count("inodes")), (5, 2));
    (w, old, ino)
}

fn restart(w: &mut World) {
    w.restart();
    for peer in [A, B, C] {
        w.reconnect(peer, &[]);
    }
}

#[test]
fn the_sessions_of_an_earlier_boot_end_with_their_lease_and_free_removed_files() {
    let (mut w, old, _) = holding_a_removed_file();
    let new = [(); 2].map(|()| w.mount(in_boot(2)));
    assert!(old.iter().all(|&peer| w.peers[peer].closed));
    w.pass(LEASE * 9 / 10);
    assert_eq!((w.count("sessions"), w.count("inodes")), (7, 2));
    w.pass(LEASE / 10);
    assert_eq!((w.count("sessions"), w.count("inodes")), (5, 1));
    assert!(new.iter().all(|&peer| !w.peers[peer].closed));
    assert_eq!(verdict(&w.store).report.problems.count, 0);
}

#[test]
fn they_end_too_if_the_server_restarts_before_or_after_the_new_mount() {
    for before in [true, false] {
        let (mut w, ..) = holding_a_removed_file();
        if before {
            restart(&mut w);
            w.pass(2 * LEASE);
            assert_eq!(w.count("inodes"), 2);
        }
        let new = w.mount(in_boot(2));
        if !before {
            restart(&mut w);
            w.reconnect(new, &[]);
        }
        w.pass(LEASE);
        assert_eq!((w.count("sessions"), w.count("inodes")), (4, 1));
    }
}

#[test]
fn a_machine_that_shares_the_credential_ends_no_session_even_of_one_that_is_cut_off() {
    let (mut w, old, _) = holding_a_removed_file();
    w.disconnect(old[0]);
    let (boot, other) = (in_boot(2).boot.unwrap(), Ip::from(IpAddr::from([192, 0, 2, 9])));
    for host in [
        Host { ip: other, ..in_boot(2) },
        Host { boot: Some(Boot { address: other, ..boot }), ..in_boot(2) },
        Host { boot: Some(Boot { host_name: [1; 16], ..boot }), ..in_boot(2) },
        Host { boot: None, ..in_boot(2) },
        Host { id: [1; 16], ..in_boot(2) },
    ] {
        w.mount(host);
    }
    w.pass(10 * LEASE);
    assert_eq!((w.count("sessions"), w.count("inodes")), (10, 2));
    assert!(!w.peers[old[1]].closed);
}

#[test]
fn a_live_machine_that_looks_alike_keeps_its_session_by_attaching_again() {
    let (mut w, [live, dead], ino) = holding_a_removed_file();
    // An idle mount lets its lease run out.
    w.pass(2 * LEASE);
    let new = w.mount(in_boot(2));
    w.pass(CONNECT_TIMEOUT / 2);
    w.reconnect(live, &[kept(ino)]);
    assert!(!w.peers[new].closed);
    restart(&mut w);
    w.pass(10 * LEASE);
    assert!(w.engine.has_left(ClientId(dead as u64)));
    assert!(w.attach(live).resumed && w.attach(new).resumed);
}

#[test]
fn a_repair_ends_a_session_whose_boot_is_damaged() {
    let (mut w, old, _) = holding_a_removed_file();
    w.store = w.store.reopen();
    w.store.fill([Record::damaged(&key(BOOTS, &[old[0] as u64]))]);
    assert_eq!(repair(&w.store), [Area::Records]);
    restart(&mut w);
    assert_eq!(w.count("sessions"), 4);
}
