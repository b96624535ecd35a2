//! Seeded properties of the codec. A failure names its seed.

mod arbitrary;
mod growth;
mod messages;
mod peers;

use arbitrary::{Arbitrary, Gen};
use kinfs_proto::limits::{MAX_BODY, MAX_IO};
use kinfs_proto::{data, decode, encode, encode_frame, encoded_len, hello, meta, peer, upcall};
use kinfs_proto::{explain, Reader, Wire, Writer};
use kinfs_proto::{Error, Header, Kind, List, Malformed, Name, Policy, RequestId, Time};
use std::collections::BTreeSet;
use std::fmt::Debug;
use std::marker::PhantomData;

const SEEDS: u64 = 1000;

/// What a value needs to be tested. Its bytes are leaked, so that it can borrow them.
trait Message: Arbitrary + Wire<'static> + PartialEq + Debug {}
impl<T: Arbitrary + Wire<'static> + PartialEq + Debug> Message for T {}

fn encoded<'a>(value: &impl Wire<'a>) -> Vec<u8> {
    let mut bytes = vec![0; encoded_len(value)];
    assert_eq!(encode(value, &mut bytes), Ok(bytes.len()));
    bytes
}

/// Only a `top_level` type takes what follows it for its tail.
fn round_trips<T: Message>(top_level: bool) {
    for seed in 0..SEEDS {
        let value = T::arbitrary(&mut Gen::new(seed));
        let bytes = &*encoded(&value).leak();
        assert_eq!(decode::<T>(bytes).as_ref(), Ok(&value), "seed {seed}");
        assert_eq!(encode(&value, &mut vec![0; bytes.len() - 1]), Err(Malformed), "seed {seed}");
        for len in 0..bytes.len() {
            assert!(decode::<T>(&bytes[..len]).is_err(), "seed {seed}: {len} bytes decode");
        }
        let longer = decode::<T>([bytes, &[0]].concat().leak());
        assert_eq!(longer.ok(), top_level.then_some(value), "seed {seed}: one more byte");
    }
}

/// Damaged and random bytes are refused, or else are the encoding of what they decode to, apart
/// from tails.
fn survives_damage<T: Message>() {
    for seed in 0..SEEDS {
        let mut gen = Gen::new(seed);
        let intact = encoded(&T::arbitrary(&mut gen));
        for _ in 0..8 {
            let bytes = &*gen.damage(&intact).leak();
            if let Ok(value) = decode::<T>(bytes) {
                let again = &*encoded(&value).leak();
                assert!(again == bytes || again.len() < bytes.len(), "seed {seed}: {value:?}");
                assert_eq!(decode(again), Ok(value), "seed {seed}");
            }
        }
    }
}

/// Decodes from a tag and padding if `T` knows the tag: it then succeeds, or reads further.
struct KnownTag<T>(PhantomData<T>);

const PADDING: usize = 64;

impl<'a, T: Wire<'a>> Wire<'a> for KnownTag<T> {
    fn put(&self, _: &mut Writer<'_>) {}

    fn take(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        let decoded = T::take(input).is_ok();
        let unread = std::iter::from_fn(|| input.bytes(1).ok()).count();
        (decoded || unread < PADDING).then_some(Self(PhantomData)).ok_or(Malformed)
    }
}

/// A variant that is added to the protocol and not to the generator fails this.
fn generates_every_tag<T: Message>() {
    let generated: BTreeSet<u8> =
        (0..SEEDS).map(|seed| encoded(&T::arbitrary(&mut Gen::new(seed)))[0]).collect();
    let known =
        |&tag: &u8| decode::<KnownTag<T>>([&[tag], &[0; PADDING][..]].concat().leak()).is_ok();
    assert_eq!((0..=u8::MAX).filter(known).collect::<BTreeSet<_>>(), generated);
}

macro_rules! properties {
    (top_level = $top_level:literal; $($module:ident: $type:ty $(, $tags:ident)?;)*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn round_trips_and_no_part_decodes() {
                round_trips::<$type>($top_level);
            }

            #[test]
            fn damaged_bytes_are_refused_or_canonical() {
                survives_damage::<$type>();
            }

            $(#[test]
            fn $tags() {
                generates_every_tag::<$type>();
            })?
        }
    )*};
}

properties! {
    top_level = true;
    request: meta::Request<'static>, every_tag_is_generated;
    reply: meta::Reply<'static>;
    notice: meta::Notice, every_tag_is_generated;
    data_request: data::Request, every_tag_is_generated;
    data_reply: data::Reply, every_tag_is_generated;
    peer_request: peer::Request, every_tag_is_generated;
    peer_reply: peer::Reply, every_tag_is_generated;
    insight: explain::Insight<'static>;
    greeting: hello::Hello;
    welcome: hello::Welcome<'static>, every_tag_is_generated;
    call_up: upcall::Upcall<'static>;
    call_down: upcall::Downcall<'static>;
    answer: upcall::Answer<'static>, every_tag_is_generated;
}

properties! {
    top_level = false;
    deferred: meta::Deferred<'static>, every_tag_is_generated;
    outcome: meta::Outcome<'static>, every_tag_is_generated;
    fact: meta::Fact<'static>, every_tag_is_generated;
    grant: meta::Grant, every_tag_is_generated;
    cache_mode: meta::CacheMode, every_tag_is_generated;
    lock_class: meta::LockClass, every_tag_is_generated;
    lock_mode: meta::LockMode, every_tag_is_generated;
    rename_mode: meta::RenameMode, every_tag_is_generated;
    xattr_mode: meta::XattrMode, every_tag_is_generated;
    error: Error, every_tag_is_generated;
    kind: Kind, every_tag_is_generated;
    policy: Policy, every_tag_is_generated;
    reason: explain::Reason, every_tag_is_generated;
    claim: explain::Claim, every_tag_is_generated;
    channel: hello::Channel, every_tag_is_generated;
    question: upcall::Question<'static>, every_tag_is_generated;
    realm: upcall::Realm, every_tag_is_generated;
    header: Header;
}

#[test]
fn a_list_of_encoded_items_is_the_list_of_those_items() {
    for seed in 0..SEEDS {
        let plain = List::<meta::Deferred<'_>>::arbitrary(&mut Gen::new(seed));
        let bytes = plain.iter().flat_map(|item| encoded(&item)).collect::<Vec<_>>().leak();
        let list = List::encoded(plain.len() as u32, bytes);
        assert_eq!((list, list.len()), (plain, plain.len()), "seed {seed}");
        assert_eq!(encoded(&list), encoded(&plain), "seed {seed}");
    }
}

#[test]
fn a_name_is_one_path_component() {
    for bad in [&b""[..], b".", b"..", b"a/b", b"a\0b"] {
        assert_eq!(decode::<Name<'_>>(&[&[bad.len() as u8], bad].concat()), Err(Malformed));
    }
    assert!(Name::new(&[b'a'; 255]).is_ok() && Name::new(&[b'a'; 256]).is_err());
}

#[test]
fn a_time_has_fewer_than_a_billion_nanoseconds() {
    let time = |nanos| decode::<Time>(&encoded(&Time { secs: -1, nanos }));
    assert!(time(999_999_999).is_ok() && time(1_000_000_000).is_err());
}

#[test]
fn a_header_beyond_the_limits_is_neither_made_nor_accepted() {
    let parse = |body: usize, payload: usize| {
        let header = Header { body: body as u32, payload: payload as u32, id: RequestId(1) };
        Header::parse(&encoded(&header).try_into().unwrap()).is_ok()
    };
    assert!(parse(MAX_BODY, MAX_IO) && !parse(MAX_BODY + 1, 0) && !parse(0, MAX_IO + 1));
    let make = |payload| encode_frame(RequestId(1), &meta::Request::Renew, payload, &mut [0; 32]);
    assert_eq!((make(MAX_IO), make(MAX_IO + 1)), (Ok(Header::LEN + 1), Err(Malformed)));
}
