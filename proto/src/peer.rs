//! Messages between two mounts: a *peer client* asks a *peer server* for pages from its page cache.
//!
//! The metadata server introduces them with a [`PeerHint`]. The peer client connects to the peer
//! server's helper, and each checks the other's certificate. The peer server answers requests in
//! order, and closes the connection when it is idle, when another peer client needs its slot, and
//! on any breach.
//!
//! A peer server sends only clean pages of the ticket's generation, and fetches nothing for a peer
//! client. Like the I/O server it does not know whether that generation is still the latest: the
//! peer client finds that out from the metadata server, after the pages have come.

use crate::data::{Mac, Ticket};
use crate::limits::{MAX_IO, PEER_PAGE};
use crate::{encode, ClientId, Generation, HashKey, Ino};
use core::net::{IpAddr, Ipv6Addr};
use core::ops::Range;

wire_newtype! {
    /// An IPv6 address, or an IPv4 address that is mapped into IPv6.
    pub struct Ip([u8; 16]);
}

impl From<IpAddr> for Ip {
    fn from(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        })
    }
}

impl From<Ip> for IpAddr {
    fn from(ip: Ip) -> Self {
        Ipv6Addr::from(ip.0).to_canonical()
    }
}

wire_struct! {
    /// A mount that serves its pages.
    #[derive(Default, Eq)]
    pub struct Peer: Nested {
        /// The mount.
        pub client: ClientId,
        /// The digest of the identity in the certificate of the mount's host.
        pub host: [u8; 16],
        /// The address from which the mount reaches the metadata server.
        pub ip: Ip,
        /// The port of the mount's helper.
        pub port: u16,
    }
}

wire_struct! {
    /// A mount that may have pages of a file, and whose host could have written them.
    pub struct PeerHint: Nested {
        /// The peer server to ask.
        pub peer: Peer,
        /// The ticket for one generation of the file. See [`sign`].
        pub ticket: Ticket,
        /// Whether the peer server began to read the file before the peer client did.
        pub earlier: bool,
    }
}

wire_struct! {
    /// A mount has begun to read a file into its page cache.
    #[derive(Default)]
    pub struct Opened {
        /// The file.
        pub ino: Ino,
        /// The generation that the mount is reading.
        pub generation: Generation,
    }
}

wire_struct! {
    /// What has come of asking one peer server for one file, since the last report.
    #[derive(Default)]
    pub struct PeerStats: Nested {
        /// The file.
        pub file: Opened,
        /// The peer server.
        pub holder: ClientId,
        /// The number of pages that the peer server was asked for.
        pub asked: u32,
        /// The number of pages that the peer server sent.
        pub got: u32,
    }
}

/// The key that signs the tickets for a peer server that drew `key`. The `epoch` changes with each
/// revocation.
pub fn key_in(key: HashKey, epoch: u64) -> HashKey {
    let half = |half: u128| key.digest(&(half << 64 | u128::from(epoch)).to_le_bytes());
    match epoch {
        0 => key,
        _ => HashKey { k0: half(0), k1: half(1) },
    }
}

/// The signature that lets the host `reader` have `file` from the peer server that drew `key`. It
/// is SipHash-2-4, twice.
pub fn sign(key: &HashKey, reader: &[u8; 16], file: Opened) -> Mac {
    wire_struct! {
        pub struct Signed {
            pub half: u8,
            pub reader: [u8; 16],
            pub file: Opened,
        }
    }
    let mut mac = Mac::default();
    for (half, room) in (0..).zip(mac.0.chunks_exact_mut(size_of::<u64>())) {
        let mut message = [0; 33];
        let fitted = encode(&Signed { half, reader: *reader, file }, &mut message);
        debug_assert!(fitted.is_ok());
        room.copy_from_slice(&key.digest(&message).to_le_bytes());
    }
    mac
}

/// Whether `ticket` was signed for `reader`. It takes as long whichever byte is wrong.
pub fn verify(key: &HashKey, reader: &[u8; 16], ticket: &Ticket) -> bool {
    let right = sign(key, reader, Opened { ino: ticket.ino, generation: ticket.generation });
    let differences = right.0.iter().zip(ticket.mac.0).map(|(right, given)| right ^ given);
    differences.fold(0, |all, one| core::hint::black_box(all | one)) == 0
}

const PAGES: usize = MAX_IO / PEER_PAGE;

wire_newtype! {
    /// Some of the pages of one request, a bit for each.
    pub struct PageSet([u8; PAGES / 8]);
}

impl PageSet {
    /// The pages that `bytes` touches.
    pub fn covering(bytes: Range<usize>) -> Self {
        let mut set = Self::default();
        set.add(bytes);
        set
    }

    /// Adds the pages that `bytes` touches.
    pub fn add(&mut self, bytes: Range<usize>) {
        let end = if bytes.is_empty() { 0 } else { bytes.end.div_ceil(PEER_PAGE).min(PAGES) };
        for page in bytes.start / PEER_PAGE..end {
            if let Some(bits) = self.0.get_mut(page / 8) {
                *bits |= 1 << (page % 8);
            }
        }
    }

    fn has(&self, page: usize) -> bool {
        self.0.get(page / 8).is_some_and(|bits| bits & (1 << (page % 8)) != 0)
    }

    /// The number of pages in the set.
    pub fn count(&self) -> u32 {
        self.0.iter().map(|bits| bits.count_ones()).sum()
    }

    /// The pages of this set that are not in `other`.
    pub fn without(mut self, other: &Self) -> Self {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own &= !other);
        self
    }

    /// The bytes of each run of adjacent pages, in order, as far as they are below `len`.
    pub fn runs(&self, len: usize) -> impl Iterator<Item = Range<usize>> + use<'_> {
        let (mut next, pages) = (0, len.div_ceil(PEER_PAGE).min(PAGES));
        core::iter::from_fn(move || {
            let first = (next..pages).find(|&page| self.has(page))?;
            next = (first..pages).find(|&page| !self.has(page)).unwrap_or(pages);
            Some(first * PEER_PAGE..len.min(next * PEER_PAGE))
        })
    }
}

wire_struct! {
    /// A request for pages.
    pub struct Fetch: Nested {
        /// The ticket from the [`PeerHint`].
        pub ticket: Ticket,
        /// Where in the file the first page starts: a multiple of [`PEER_PAGE`].
        pub offset: u64,
        /// The number of bytes from `offset` on, at most [`MAX_IO`]. The last page ends with them.
        pub len: u32,
        /// The pages in that range that the peer client lacks.
        pub wanted: PageSet,
        /// The peer server waits for pages that it is reading from the I/O server. If this is set,
        /// it also waits for pages that it is asking of another peer. Only a mount that began later
        /// sets it, so that no two wait for each other.
        pub waits_for_peers: bool,
        /// The key of the RDMA region that takes the pages. The region's address zero is `offset`.
        pub region: Option<u32>,
    }
}

wire_enum! {
    /// What a peer client asks of a peer server.
    pub enum Request: TopLevel {
        /// Answered by `Pages`.
        1 => Fetch { fetch: Fetch },
        /// Asks for RDMA. It may come only first, and only in the clear. Answered by `Listening` or
        /// `NoRdma`.
        2 => Rdma,
    }
}

wire_enum! {
    /// What a peer server answers.
    pub enum Reply: TopLevel {
        /// The peer server lacks the wanted pages that are not `sent`. The others have been written
        /// to the region, or else are the payload. `waited_ms` went on its own reads and on other
        /// peer clients.
        1 => Pages { sent: PageSet, waited_ms: u16 },
        /// The peer server takes one RDMA connection at this `port` of the same address, for a
        /// moment, if that has `token` as its private data.
        2 => Listening { port: u16, token: u64 },
        3 => NoRdma,
    }
}
