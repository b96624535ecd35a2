//! What one client takes of the server's tables leaves room for others.

use crate::{requests::*, world::*};
use kinfs_mds::{Config, Host};
use kinfs_proto::limits::{MAX_HOST_PARKED, MAX_XATTR_VALUE, SLOTS};
use kinfs_proto::meta::{Outcome, Request, XattrMode};
use kinfs_proto::{to_vec, Error, Kind, RequestId};

#[test]
fn a_client_that_has_filled_the_table_of_holds_keeps_no_other_out() {
    let mut w = World::with(Config { max_holds: 30, ..synchronous() });
    let refused = (0..100).any(|number| {
        let id = w.send(A, create(ROOT, &number.to_string(), Kind::File));
        w.peers[A].replies[&id].outcome == Outcome::Failed { error: Error::TooMany }
    });
    assert!(refused);
    w.ino(B, lookup(ROOT, "0"));
    w.fails(A, create(ROOT, "more", Kind::File), Error::TooMany);
}

#[test]
fn a_host_can_park_only_so_many_bytes_however_many_mounts_it_has() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    let (value, mode) = (Some(&[0; MAX_XATTR_VALUE][..]), XattrMode::Any);
    let request =
        Request::SetXattr { caller: CALLER, ino, name: b"user.x", value, mode, permissions: None };
    let fits = MAX_HOST_PARKED / to_vec(&request).len();
    let host = Host { name: "greedy".into(), id: [1; 16], ..Host::default() };
    let mounts = Vec::from_iter((0..=fits / SLOTS + 1).map(|_| w.mount(host.clone())));
    mounts.iter().for_each(|&peer| _ = w.ok(peer, Request::Open { ino }));
    // Nobody acknowledges, so they all wait.
    for number in 0..fits {
        w.send_bytes(mounts[number / SLOTS], RequestId::new(1, number % SLOTS), to_vec(&request));
    }
    assert_eq!(w.count("parked"), fits as u64);
    w.fails(mounts[mounts.len() - 1], request, Error::TooMany);
    w.park(A, request);
}
