use crate::{requests::*, world::*};
use kinfs_mds::{Config, Host, Input};
use kinfs_proto::limits::{
    LARGE_FILE, MAX_BATCH, MAX_BODY, MAX_HOLDERS, MAX_PEER_HINTS, PEER_PAGE,
};
use kinfs_proto::meta::{CacheMode, Fact, Grant, Notice, Outcome, Reply, Request};
use kinfs_proto::peer::{key_in, verify, Ip, Opened, Peer, PeerHint, PeerStats};
use kinfs_proto::{to_vec, ClientId, Generation, HashKey, Ino, Kind, List, NameHash};
use std::net::IpAddr;

const PORT: u16 = 9;
const PAGES: u32 = 64;
const SMALL: u64 = PAGES as u64 * PEER_PAGE as u64;
const NOBODY: [usize; 0] = [];

fn key(peer: usize) -> HashKey {
    HashKey { k0: peer as u64, k1: 7 }
}

fn id(peer: usize) -> [u8; 16] {
    [peer as u8; 16]
}

fn ip(peer: usize) -> Ip {
    IpAddr::from([192, 0, 2, peer as u8]).into()
}

fn offer(w: &mut World, peer: usize, port: u16) {
    w.send_one_way(peer, Request::Offer { key: key(peer), port, clear: false });
}

/// A mount that uses peers, as A, B and C do not.
fn join(w: &mut World, change: impl FnOnce(&mut Host)) -> usize {
    let peer = w.peers.len();
    let mut host = Host { id: id(peer), ip: ip(peer), ..Host::default() };
    change(&mut host);
    w.mount(host);
    offer(w, peer, PORT);
    peer
}

/// An empty file `f`, and mounts that hold it.
fn cluster<const N: usize>() -> (World, Ino, [usize; N]) {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    let peers = std::array::from_fn(|_| join(&mut w, |_| {}));
    peers.into_iter().for_each(|peer| _ = w.ok(peer, Request::Open { ino }));
    (w, ino, peers)
}

fn write(w: &mut World, peer: usize, ino: Ino, size: u64) -> Opened {
    let generation = told(w.done(peer, acquire(ino, Grant::Write)), ino).attrs.generation;
    w.ok(peer, release(ino, Some(size), false));
    Opened { ino, generation }
}

fn write_new(w: &mut World, peer: usize, name: &str) -> Opened {
    let ino = w.ino(peer, create(ROOT, name, Kind::File));
    write(w, peer, ino, SMALL)
}

fn read(w: &mut World, peer: usize, file: Opened) {
    w.send_one_way(
        peer,
        Request::Report { opened: List::new(&[file]), peer_stats: List::default() },
    );
}

fn report_stats(
    w: &mut World,
    reader: usize,
    file: Opened,
    holder: usize,
    (asked, got): (u32, u32),
) {
    let peer_stats = [PeerStats { file, holder: ClientId(holder as u64), asked, got }];
    w.send_one_way(
        reader,
        Request::Report { opened: List::default(), peer_stats: List::new(&peer_stats) },
    );
}

fn hints(reply: Reply<'_>) -> Vec<PeerHint> {
    let hint = |fact| if let Fact::PeerHint { hint } = fact { Some(hint) } else { None };
    reply.facts.iter().filter_map(hint).collect()
}

/// The peer servers that `reader` is given with the attributes, the best first.
fn named(w: &mut World, reader: usize, ino: Ino) -> Vec<usize> {
    let hints = hints(w.ok(reader, Request::Open { ino }));
    hints.iter().rev().map(|hint| hint.peer.client.0 as usize).collect()
}

/// The peer servers that `reader` has had notices of, and whether each began earlier.
fn introduced(w: &mut World, reader: usize) -> Vec<(usize, bool)> {
    let holder = |notice| {
        let Notice::PeerHint { hint } = notice else { return None };
        let holder = hint.peer.client.0 as usize;
        assert!(verify(&key(holder), &id(reader), &hint.ticket));
        Some((holder, hint.earlier))
    };
    w.notices(reader).into_iter().filter_map(holder).collect()
}

/// Lets more than a lease pass, which only `awake` renew.
fn outlast_lease(w: &mut World, awake: &[usize]) {
    for _ in 0..3 {
        w.pass(LEASE / 2);
        awake.iter().for_each(|&peer| _ = w.ok(peer, Request::Renew));
    }
}

#[test]
fn the_writer_and_the_readers_are_named_to_others() {
    let (mut w, ino, [writer, first, second]) = cluster();
    let file = write(&mut w, writer, ino, SMALL);
    assert_eq!(named(&mut w, writer, ino), NOBODY);
    (0..2).for_each(|_| read(&mut w, first, file));
    assert_eq!(named(&mut w, second, ino), [writer, first]);
    assert_eq!(named(&mut w, first, ino), [writer]);
    assert_eq!((w.count("holders"), w.count("leads")), (2, 3));
}

#[test]
fn a_hint_comes_with_the_attributes_and_its_ticket_is_for_that_reader_alone() {
    let (mut w, ino, [writer]) = cluster();
    let file = write(&mut w, writer, ino, SMALL);
    let holder =
        Peer { client: ClientId(writer as u64), host: id(writer), ip: ip(writer), port: PORT };
    let held = [stat(ino), acquire(ino, Grant::Read)];
    for request in [lookup(ROOT, "f"), prefetch(ROOT, None, 9)].into_iter().chain(held) {
        let reader = join(&mut w, |_| {});
        if held.contains(&request) {
            w.ok(reader, Request::Open { ino });
        }
        let [PeerHint { peer, ticket, earlier }] = hints(w.ok(reader, request))[..] else {
            panic!("not one lead for {request:?}")
        };
        assert_eq!((peer, earlier), (holder, true));
        assert_eq!((ticket.ino, ticket.generation), (ino, file.generation));
        assert!(verify(&key(writer), &id(reader), &ticket));
        assert!(!verify(&key(writer), &id(reader - 1), &ticket));
        assert!(!verify(&key(reader), &id(reader), &ticket));
    }
}

#[test]
fn only_a_mount_that_has_offered_is_told_and_only_one_with_a_port_is_named() {
    let (mut w, ino, [writer, taker, reader]) = cluster();
    let file = write(&mut w, writer, ino, SMALL);
    offer(&mut w, taker, 0);
    [A, taker].into_iter().for_each(|peer| read(&mut w, peer, file));
    assert_eq!(named(&mut w, B, ino), NOBODY);
    assert_eq!([named(&mut w, taker, ino), named(&mut w, reader, ino)], [[writer]; 2]);
}

#[test]
fn a_report_of_another_generation_or_of_a_file_that_is_not_held_enters_nobody() {
    let (mut w, ino, [reader]) = cluster();
    let (file, stranger) = (write(&mut w, A, ino, SMALL), join(&mut w, |_| {}));
    read(&mut w, stranger, file);
    read(&mut w, reader, Opened { generation: Generation(1), ..file });
    read(&mut w, reader, Opened { ino: ROOT, generation: Generation(1) });
    read(&mut w, reader, Opened { ino: Ino(999), ..file });
    assert_eq!((w.count("holders"), w.peers[reader].closed), (0, false));
}

#[test]
fn an_empty_or_inline_file_has_no_peer_servers() {
    for (mut w, size) in [(World::synchronous(), 0), (World::new(), 9)] {
        let writer = join(&mut w, |_| {});
        let ino = w.ino(writer, create(ROOT, "f", Kind::File));
        let file = write(&mut w, writer, ino, size);
        read(&mut w, writer, file);
        assert_eq!((w.stat(writer, ino).attrs.inline, w.count("holders")), (size > 0, 0));
    }
}

#[test]
fn a_new_generation_drops_the_peer_servers_and_has_none_until_it_is_written() {
    let (mut w, ino, [old, new, reader]) = cluster();
    write(&mut w, old, ino, SMALL);
    let granted = w.done(new, acquire(ino, Grant::Write));
    read(&mut w, old, Opened { ino, generation: told(granted, ino).attrs.generation });
    assert_eq!((hints(granted), w.count("holders")), (vec![], 0));
    w.ok(new, release(ino, Some(SMALL), false));
    assert_eq!(named(&mut w, reader, ino), [new]);
}

#[test]
fn a_removal_drops_the_peer_servers_for_good() {
    let (mut w, ino, [writer, reader]) = cluster();
    let file = write(&mut w, writer, ino, SMALL);
    w.done(A, unlink(ROOT, "f", ino));
    assert_eq!(w.count("holders"), 0);
    read(&mut w, reader, file);
    assert_eq!(w.count("holders"), 0);
}

#[test]
fn a_peer_server_leaves_when_it_gives_the_file_back_or_unmounts() {
    let (mut w, ino, [writer, other, reader]) = cluster();
    let file = write(&mut w, writer, ino, SMALL);
    read(&mut w, other, file);
    w.give_back(writer, w.peers[writer].seen, &[ino]);
    assert_eq!(named(&mut w, reader, ino), [other]);
    w.ok(other, Request::Detach);
    assert_eq!(w.count("holders"), 0);
}

#[test]
fn nobody_is_named_for_a_file_that_is_shared_with_a_writer() {
    let (mut w, ino, [writer, reader]) = cluster();
    w.done(writer, acquire(ino, Grant::Write));
    let turn = w.park(reader, acquire(ino, Grant::Read));
    w.ok(writer, release(ino, Some(SMALL), true));
    let granted = w.reply(reader, turn);
    assert_eq!((told(granted, ino).cache_mode, hints(granted)), (CacheMode::Shared, vec![]));
    w.ok(writer, release(ino, None, false));
    assert_eq!(named(&mut w, reader, ino), [writer]);
}

#[test]
fn peer_servers_are_ranked_by_the_pages_that_they_did_not_send() {
    let (mut w, ino, [worst, middling, best, reader]) = cluster();
    let file = write(&mut w, worst, ino, SMALL);
    [middling, best].into_iter().for_each(|peer| read(&mut w, peer, file));
    (0..2).for_each(|_| report_stats(&mut w, reader, file, worst, (50, 35)));
    report_stats(&mut w, reader, file, middling, (20, 0));
    report_stats(&mut w, reader, file, best, (1, 9));
    report_stats(&mut w, reader, Opened { generation: Generation(1), ..file }, best, (PAGES, 0));
    for _ in 0..5 {
        assert_eq!(named(&mut w, reader, ino), [best, middling, worst]);
    }
    assert_eq!([w.count("peer_pages_asked"), w.count("peer_pages_got")], [185, 79]);
    read(&mut w, worst, file);
    assert_eq!(named(&mut w, reader, ino), [worst, best, middling]);
}

#[test]
fn readers_are_spread_over_peer_servers_that_are_about_as_good() {
    let (mut w, ino, [reader, bad, good @ ..]) = cluster::<8>();
    let file = write(&mut w, bad, ino, SMALL);
    good.into_iter().for_each(|peer| read(&mut w, peer, file));
    report_stats(&mut w, reader, file, bad, (PAGES, 0));
    report_stats(&mut w, reader, file, good[0], (PAGES, PAGES - 1));
    let choices = Vec::from_iter((0..60).map(|_| named(&mut w, reader, ino)));
    assert!(choices.iter().all(|choice| choice.len() == MAX_PEER_HINTS && !choice.contains(&bad)));
    assert_eq!(good.map(|peer| choices.iter().filter(|choice| choice[0] == peer).count()), [10; 6]);
}

#[test]
fn a_host_is_named_only_if_it_could_have_written_the_file() {
    let (mut w, ino, [reader]) = cluster();
    let file = write(&mut w, A, ino, LARGE_FILE);
    let read_only = join(&mut w, |host| host.read_only = true);
    let squashed = join(&mut w, |host| host.root_squash = true);
    for peer in [reader, read_only, squashed] {
        w.ok(peer, lookup(ROOT, "f"));
        read(&mut w, peer, file);
    }
    assert_eq!(introduced(&mut w, reader), []);
    for peer in [read_only, squashed] {
        assert_eq!(introduced(&mut w, peer), [(reader, true)]);
    }
    for (mode, holders) in [(0o664, vec![]), (0o666, vec![squashed]), (0o4666, vec![])] {
        w.done(A, chmod(ino, mode));
        assert_eq!(named(&mut w, reader, ino), holders, "{mode:o}");
    }
}

#[test]
fn a_host_that_may_not_read_the_file_gets_no_ticket() {
    let (mut w, ino, [writer, reader]) = cluster();
    w.done(A, chmod(ino, 0o660));
    let file = write(&mut w, writer, ino, LARGE_FILE);
    let squashed = join(&mut w, |host| host.root_squash = true);
    assert_eq!(hints(w.ok(squashed, lookup(ROOT, "f"))), []);
    [squashed, reader].into_iter().for_each(|peer| read(&mut w, peer, file));
    assert_eq!(introduced(&mut w, squashed), []);
    assert_eq!(introduced(&mut w, reader), [(writer, true)]);
}

#[test]
fn a_peer_server_on_the_servers_loopback_is_named_only_there() {
    let (mut w, _, [remote]) = cluster();
    let loopback = IpAddr::from([127, 0, 0, 1]).into();
    let [writer, local] = [(); 2].map(|()| join(&mut w, |host| host.ip = loopback));
    let Opened { ino, .. } = write_new(&mut w, writer, "g");
    assert_eq!([named(&mut w, remote, ino), named(&mut w, local, ino)], [vec![], vec![writer]]);
}

#[test]
fn a_peer_server_is_not_named_while_its_lease_has_run_out() {
    let (mut w, ino, [writer, reader]) = cluster();
    write(&mut w, writer, ino, SMALL);
    outlast_lease(&mut w, &[reader]);
    assert_eq!(named(&mut w, reader, ino), NOBODY);
    w.ok(writer, Request::Renew);
    assert_eq!(named(&mut w, reader, ino), [writer]);
}

#[test]
fn a_peer_server_that_was_disconnected_is_not_named_until_it_offers_again() {
    let (mut w, ino, [writer, reader]) = cluster();
    let file = write(&mut w, writer, ino, SMALL);
    w.disconnect(writer);
    assert_eq!(named(&mut w, reader, ino), NOBODY);
    w.reconnect(writer, &[kept(ino)]);
    assert_eq!(named(&mut w, reader, ino), NOBODY);
    offer(&mut w, writer, PORT);
    read(&mut w, writer, file);
    assert_eq!(named(&mut w, reader, ino), [writer]);
}

#[test]
fn reports_fill_the_table_again_after_a_restart() {
    let (mut w, ino, peers @ [writer, reader]) = cluster();
    let file = write(&mut w, writer, ino, SMALL);
    w.restart();
    (0..w.peers.len()).for_each(|peer| w.reconnect(peer, &[kept(ino)]));
    peers.into_iter().for_each(|peer| offer(&mut w, peer, PORT));
    assert_eq!(named(&mut w, reader, ino), NOBODY);
    read(&mut w, writer, file);
    assert_eq!(named(&mut w, reader, ino), [writer]);
}

#[test]
fn those_who_read_a_large_file_together_are_introduced_and_agree_who_began() {
    let (mut w, ino, peers @ [first, second, third]) = cluster();
    let file = write(&mut w, A, ino, LARGE_FILE);
    peers.into_iter().for_each(|peer| read(&mut w, peer, file));
    assert_eq!(introduced(&mut w, first), [(second, false), (third, false)]);
    assert_eq!(introduced(&mut w, second), [(first, true), (third, false)]);
    assert_eq!(introduced(&mut w, third), [(second, true), (first, true)]);
    // If the reader counted as later now, two readers could wait for each other.
    read(&mut w, first, file);
    assert_eq!(introduced(&mut w, first), [(third, false), (second, false)]);
    assert_eq!([introduced(&mut w, second), introduced(&mut w, third)], [[(first, true)]; 2]);
}

#[test]
fn neither_the_writer_nor_a_reader_of_long_ago_hears_of_a_new_reader() {
    let (mut w, ino, peers @ [writer, old, new]) = cluster();
    let file = write(&mut w, writer, ino, LARGE_FILE);
    read(&mut w, old, file);
    outlast_lease(&mut w, &peers);
    read(&mut w, new, file);
    assert_eq!(peers.map(|peer| introduced(&mut w, peer).len()), [0, 1, 2]);
}

#[test]
fn a_small_file_costs_no_notice() {
    let (mut w, ino, peers) = cluster::<2>();
    let file = write(&mut w, A, ino, LARGE_FILE - 1);
    peers.into_iter().for_each(|peer| read(&mut w, peer, file));
    assert_eq!((w.count("holders"), peers.map(|peer| introduced(&mut w, peer).len())), (2, [0; 2]));
}

#[test]
fn a_file_that_has_all_its_peer_servers_loses_the_worst() {
    let (mut w, ino, [reader, good, bad, others @ .., last]) = cluster::<{ MAX_HOLDERS + 2 }>();
    let file = write(&mut w, good, ino, SMALL);
    [bad].into_iter().chain(others).for_each(|peer| read(&mut w, peer, file));
    report_stats(&mut w, reader, file, bad, (PAGES, 0));
    read(&mut w, last, file);
    assert_eq!(w.count("holders"), MAX_HOLDERS as u64);
    others.into_iter().for_each(|peer| w.disconnect(peer));
    assert_eq!(named(&mut w, reader, ino), [good, last]);
}

/// A table with room for eight peer servers, after one writer has made ten files.
fn full_table() -> (World, [Opened; 10], [usize; 3]) {
    let mut w = World::with(Config { max_holds: 32, ..synchronous() });
    let peers = [(); 3].map(|()| join(&mut w, |_| {}));
    let files = std::array::from_fn(|index| write_new(&mut w, peers[0], &index.to_string()));
    (w, files, peers)
}

#[test]
fn a_full_table_loses_its_oldest_files() {
    let (mut w, files, [writer, reader, _]) = full_table();
    read(&mut w, writer, files[9]);
    assert_eq!(w.count("holders"), 8);
    let holders = files.map(|file| named(&mut w, reader, file.ino).len());
    assert_eq!(holders, [0, 0, 1, 1, 1, 1, 1, 1, 1, 1]);
}

#[test]
fn readers_of_the_oldest_file_in_a_full_table_do_not_push_each_other_out() {
    let (mut w, [file, ..], [writer, readers @ ..]) = full_table();
    for reader in readers {
        w.ok(reader, Request::Open { ino: file.ino });
        read(&mut w, reader, file);
    }
    assert_eq!((named(&mut w, writer, file.ino), w.count("holders")), (readers.to_vec(), 8));
}

#[test]
fn hints_fill_a_prefetch_no_further_than_a_message_may_be() {
    for len in [4, 255] {
        let (mut w, _, [reader, writer, others @ ..]) = cluster::<{ MAX_PEER_HINTS + 1 }>();
        for index in 0..MAX_BATCH - 1 {
            let file = write_new(&mut w, writer, &format!("{index:0>len$}"));
            for peer in others {
                w.ok(peer, Request::Open { ino: file.ino });
                read(&mut w, peer, file);
            }
        }
        let reply = w.ok(reader, prefetch(ROOT, Some(NameHash::FIRST), u16::MAX));
        let Outcome::Fragments { entries, .. } = reply.outcome else { panic!("{reply:?}") };
        let (bytes, hints) = (to_vec(&reply).len(), hints(reply).len());
        assert!((MAX_BODY * 15 / 16..=MAX_BODY).contains(&bytes), "{bytes} bytes");
        assert!((1..MAX_PEER_HINTS * (entries.len() - 1)).contains(&hints), "{hints} leads");
    }
}

#[test]
fn pages_that_came_in_the_clear_are_not_offered_to_a_reader_that_encrypts() {
    let (mut w, ino, [strict, lax, other_strict, other_lax]) = cluster();
    for peer in [lax, other_lax] {
        w.send_one_way(peer, Request::Offer { key: key(peer), port: PORT, clear: true });
    }
    let file = write(&mut w, lax, ino, SMALL);
    read(&mut w, strict, file);
    assert_eq!(named(&mut w, other_strict, ino), [strict]);
    assert_eq!(named(&mut w, other_lax, ino), [lax, strict]);
}

#[test]
fn a_revocation_is_announced_and_later_hints_are_signed_under_it() {
    let (mut w, ino, [writer, reader]) = cluster();
    write(&mut w, writer, ino, SMALL);
    w.notices(writer);
    (0..2).for_each(|_| w.input(Input::Revoked { epoch: 7 }));
    assert_eq!(w.notices(writer), [Notice::PeerEpoch { epoch: 7 }]);
    let [PeerHint { ticket, .. }] = hints(w.ok(reader, Request::Open { ino }))[..] else {
        panic!()
    };
    assert!(verify(&key_in(key(writer), 7), &id(reader), &ticket));
    assert!(!verify(&key(writer), &id(reader), &ticket));
    assert_eq!(w.attach(A).peer_epoch, 7);
}
