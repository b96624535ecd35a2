//! An export bundle of format 1, which a crash may have left between two ranks before an upgrade.
//!
//! Its sessions were parts of the bundle. They had the bytes that their records still have.

use crate::records::bundle::{Bundle, Pair, PathStep};
use crate::records::{Table, FORMAT};
use kinfs_proto::meta::Place;
use kinfs_proto::{append, decode, decode_prefix, to_vec, wire_struct};
use kinfs_proto::{ClientId, HashKey, Ino, List, Malformed, PrincipalId, Rank, RequestId};
use std::borrow::Cow;

wire_struct! {
    pub struct OldPathStep<'a> {
        pub ino: Ino,
        pub place: Option<Place<'a>>,
        pub top: bool,
        pub mode: u16,
        pub uid: PrincipalId,
        pub gid: PrincipalId,
    }
}

wire_struct! {
    /// A session's record, with the fields of fixed size taken together.
    pub struct OldMount<'a> {
        pub client: ClientId,
        pub host: &'a str,
        pub scope_to_host_id: [u8; 27],
        pub subtree: &'a [u8],
        pub read_only_to_terms: [u8; 49],
    }
}

wire_struct! {
    pub struct OldSlot {
        pub client: ClientId,
        pub id: RequestId,
        pub made: Option<Ino>,
    }
}

wire_struct! {
    pub struct OldBundle<'a> {
        pub format: u32,
        pub number: u64,
        pub from: Rank,
        pub to: Rank,
        pub top: Ino,
        pub key: HashKey,
        pub incarnation: u64,
        pub lease_ms: u32,
        pub next_ino: Ino,
        pub inodes: u64,
        pub inline_bytes: u64,
        pub above: List<'a, OldPathStep<'a>>,
        pub mounts: List<'a, OldMount<'a>>,
        pub slots: List<'a, OldSlot>,
        pub records: List<'a, Pair<'a>>,
    }
}

/// Returns the encoded `bundle` in the present format, unless it has a later one.
pub fn migrate_bundle(bundle: &[u8]) -> Result<Cow<'_, [u8]>, Malformed> {
    if decode_prefix::<u32>(bundle)? >= FORMAT {
        return Ok(bundle.into());
    }
    let old: OldBundle = decode(bundle)?;
    let step = |OldPathStep { ino, place, top, mode, uid, gid }| PathStep {
        ino,
        place,
        top,
        mode,
        uid,
        gid,
    };
    let (mut mounts, mut slots) = (Vec::new(), Vec::new());
    for mount in old.mounts.iter() {
        let key = Table::Mounts.key([mount.client.0]);
        append(&Pair { key: key.bytes(), value: &to_vec(&mount) }, &mut mounts);
    }
    for OldSlot { client, id, made } in old.slots.iter() {
        let key = Table::Slots.key([client.0, id.slot() as u64]);
        append(
            &Pair { key: key.bytes(), value: &[to_vec(&id), to_vec(&made)].concat() },
            &mut slots,
        );
    }
    Ok(Cow::Owned(to_vec(&Bundle {
        format: FORMAT,
        required_features: 0,
        number: old.number,
        from: old.from,
        to: old.to,
        top: old.top,
        key: old.key,
        incarnation: old.incarnation,
        lease_ms: old.lease_ms,
        next_ino: old.next_ino,
        inodes: old.inodes,
        inline_bytes: old.inline_bytes,
        above: List::new(&Vec::from_iter(old.above.iter().map(step))),
        mounts: List::encoded(old.mounts.len() as u32, &mounts),
        slots: List::encoded(old.slots.len() as u32, &slots),
        records: old.records,
    })))
}
