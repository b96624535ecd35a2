//! Sets of pages, tickets and addresses.

use kinfs_proto::data::Ticket;
use kinfs_proto::limits::{MAX_IO, PEER_PAGE as PAGE};
use kinfs_proto::peer::{sign, verify, Ip, Opened, PageSet};
use kinfs_proto::{Generation, HashKey, Ino};
use std::net::IpAddr;

fn runs(set: PageSet, len: usize) -> Vec<(usize, usize)> {
    set.runs(len).map(|run| (run.start, run.end)).collect()
}

#[test]
fn a_set_covers_the_pages_that_its_bytes_touch_and_none_beyond_a_request() {
    for (bytes, pages) in [
        (0..0, 0),
        (5..5, 0),
        (0..1, 1),
        (0..PAGE, 1),
        (0..PAGE + 1, 2),
        (PAGE - 1..PAGE + 1, 2),
        (MAX_IO - 1..MAX_IO + 1, 1),
        (MAX_IO..usize::MAX, 0),
        (0..usize::MAX, MAX_IO / PAGE),
    ] {
        assert_eq!(PageSet::covering(bytes.clone()).count() as usize, pages, "{bytes:?}");
    }
}

#[test]
fn adjacent_pages_make_one_run() {
    let mut set = PageSet::covering(7 * PAGE..8 * PAGE);
    for bytes in [8 * PAGE..9 * PAGE, 1..2, 0..PAGE, MAX_IO - 1..MAX_IO] {
        set.add(bytes);
    }
    assert_eq!(set.count(), 4);
    assert_eq!(runs(set, MAX_IO), [(0, PAGE), (7 * PAGE, 9 * PAGE), (MAX_IO - PAGE, MAX_IO)]);
}

#[test]
fn runs_end_with_the_request() {
    let set = PageSet::covering(PAGE..MAX_IO);
    assert_eq!([runs(set, 0), runs(set, PAGE)], [[], []]);
    assert_eq!(runs(set, PAGE + 1), [(PAGE, PAGE + 1)]);
    assert_eq!(runs(set, usize::MAX), [(PAGE, MAX_IO)]);
}

#[test]
fn what_has_been_sent_is_no_longer_wanted_and_what_was_not_wanted_stays_so() {
    let (wanted, mut sent) = (PageSet::covering(0..4 * PAGE), PageSet::covering(PAGE..2 * PAGE));
    sent.add(3 * PAGE..9 * PAGE);
    assert_eq!(runs(wanted.without(&sent), MAX_IO), [(0, PAGE), (2 * PAGE, 3 * PAGE)]);
    assert_eq!(wanted.without(&wanted), PageSet::default());
}

#[test]
fn a_ticket_is_for_one_host_file_generation_and_peer_server() {
    let (key, host) = (HashKey { k0: 1, k1: 2 }, [7; 16]);
    let file @ Opened { ino, generation } = Opened { ino: Ino(2), generation: Generation(3) };
    let ticket = Ticket { ino, generation, mac: sign(&key, &host, file), stored: false };
    assert!(verify(&key, &host, &ticket));
    assert!(!verify(&key, &host, &Ticket { ino: Ino(3), ..ticket }));
    assert!(!verify(&key, &host, &Ticket { generation: Generation(4), ..ticket }));
    assert!(!verify(&HashKey { k0: 0, ..key }, &host, &ticket));
    assert!(!verify(&HashKey { k1: 0, ..key }, &host, &ticket));
    assert_ne!(ticket.mac.0[..8], ticket.mac.0[8..]);
    for index in 0..16 {
        let (mut other, mut damaged) = (host, ticket);
        other[index] ^= 1;
        damaged.mac.0[index] ^= 1;
        assert!(!verify(&key, &other, &ticket) && !verify(&key, &host, &damaged), "byte {index}");
    }
}

#[test]
fn an_address_keeps_its_family_unless_it_is_a_mapped_one() {
    let carried = |text: &str| IpAddr::from(Ip::from(text.parse::<IpAddr>().unwrap())).to_string();
    for text in ["192.0.2.1", "2001:db8::1", "::1"] {
        assert_eq!(carried(text), text);
    }
    assert_eq!(carried("::ffff:192.0.2.1"), "192.0.2.1");
}
