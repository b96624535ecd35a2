//! Two releases of the same types, of which the later has added fields.

use crate::encoded;
use kinfs_proto::{decode, List, Malformed};

mod older {
    use kinfs_proto::{wire_enum, wire_struct, List};

    wire_struct! {
        pub struct Item: Nested { pub id: u16, }
    }

    wire_enum! {
        pub enum Message<'a>: TopLevel {
            1 => Ping,
            2 => Items { items: List<'a, Item>, last: bool },
        }
    }
}

mod newer {
    use kinfs_proto::{wire_enum, wire_struct, List};

    wire_struct! {
        pub struct Item<'a>: Nested { pub id: u16, } + { pub note: &'a [u8], pub size: u32, }
    }

    wire_enum! {
        pub enum Message<'a>: TopLevel {
            1 => Ping {} + { token: Option<u64> },
            2 => Items { items: List<'a, Item<'a>>, last: bool } + { total: u64 },
            3 => Novel,
        }
    }
}

#[test]
fn an_older_reader_skips_added_fields_whatever_their_length() {
    let known = [older::Item { id: 1 }, older::Item { id: 2 }];
    // A tail of 255 bytes is the first whose length does not fit one byte.
    for len in [0, 246, 247, 248, 100_000] {
        let note = &vec![7; len];
        let items = [1, 2].map(|id| newer::Item { id, note, size: 9 });
        let sent = newer::Message::Items { items: List::new(&items), last: true, total: 5 };
        let bytes = encoded(&sent);
        assert_eq!(decode(&bytes), Ok(sent));
        assert_eq!(
            decode(&bytes),
            Ok(older::Message::Items { items: List::new(&known), last: true })
        );
    }
    assert_eq!(
        decode(&encoded(&newer::Message::Ping { token: Some(1) })),
        Ok(older::Message::Ping)
    );
}

#[test]
fn a_newer_reader_gives_omitted_fields_their_defaults() {
    let sent = older::Message::Items { items: List::new(&[older::Item { id: 1 }]), last: true };
    let items = List::new(&[newer::Item { id: 1, note: &[], size: 0 }]);
    assert_eq!(decode(&encoded(&sent)), Ok(newer::Message::Items { items, last: true, total: 0 }));
    assert_eq!(decode(&encoded(&older::Message::Ping)), Ok(newer::Message::Ping { token: None }));
    // A release between the two has the first added field, and not the second.
    assert_eq!(decode(b"\x01\0\x05\x01\0\0\0!"), Ok(newer::Item { id: 1, note: b"!", size: 0 }));
}

#[test]
fn a_partial_field_an_overlong_tail_and_an_unknown_tag_are_malformed() {
    assert_eq!(decode::<newer::Item<'_>>(b"\x01\0\x02\0\0"), Err(Malformed));
    assert_eq!(decode::<older::Item>(b"\x01\0\x02\0"), Err(Malformed));
    assert_eq!(decode::<older::Message<'_>>(&encoded(&newer::Message::Novel)), Err(Malformed));
}
