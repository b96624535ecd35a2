//! Between two mounts: a *reader* asks a *holder* for pages from its page cache.
//!
//! The metadata server introduces them with a [`PeerHint`]. The reader connects to the holder's helper,
//! and each checks the other's certificate. The holder answers requests in order, and closes the
//! connection when it is idle, when another reader needs its place, and on any breach.
//!
//! A holder sends only clean pages of the ticket's generation, and fetches nothing for a reader.
//! Like the I/O server it does not know whether that generation is still the latest: the reader
//! finds that out from the metadata server, after the pages have come.

use crate::data::{Mac, Ticket};
use crate::limits::{MAX_IO, PEER_PAGE};
use crate::{encode, ClientId, Generation, HashKey, Ino};
use core::net::{IpAddr, Ipv6Addr};
use core::ops::Range;

wire_newtype! {
    /// An IPv6 address, or an IPv4 address that is mapped into those.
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
        /// The digest of the identity in its host's certificate.
        pub host: [u8; 16],
        /// The address from which it reaches the metadata server.
        pub ip: Ip,
        /// Its helper's port.
        pub port: u16,
    }
}

wire_struct! {
    /// A mount that may have pages of a file, and whose host could have written them.
    pub struct PeerHint: Nested {
        /// Where to ask.
        pub peer: Peer,
        /// For the file and one generation of it. See [`sign`].
        pub ticket: Ticket,
        /// Whether it began with the file before the reader did.
        pub earlier: bool,
    }
}

wire_struct! {
    /// A mount has begun to read a file into its page cache.
    #[derive(Default)]
    pub struct Opened {
        /// The file.
        pub ino: Ino,
        /// The generation that it is reading.
        pub generation: Generation,
    }
}

wire_struct! {
    /// What has come of asking one holder for one file, since the last report.
    #[derive(Default)]
    pub struct PeerStats: Nested {
        /// The file.
        pub file: Opened,
        /// The holder.
        pub holder: ClientId,
        /// The pages that it was asked for.
        pub asked: u32,
        /// Those that it sent.
        pub got: u32,
    }
}

/// What signs the tickets for a holder that drew `key`. The `epoch` changes with each revocation.
pub fn key_in(key: HashKey, epoch: u64) -> HashKey {
    let half = |half: u128| key.digest(&(half << 64 | u128::from(epoch)).to_le_bytes());
    match epoch {
        0 => key,
        _ => HashKey { k0: half(0), k1: half(1) },
    }
}

/// What lets the host `reader` have `file` from the holder that drew `key`: SipHash-2-4, twice.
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
            self.0.get_mut(page / 8).into_iter().for_each(|bits| *bits |= 1 << (page % 8));
        }
    }

    fn has(&self, page: usize) -> bool {
        self.0.get(page / 8).is_some_and(|bits| bits & (1 << (page % 8)) != 0)
    }

    /// How many there are.
    pub fn count(&self) -> u32 {
        self.0.iter().map(|bits| bits.count_ones()).sum()
    }

    /// Those that are not in `other`.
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
        /// From the [`PeerHint`].
        pub ticket: Ticket,
        /// Where in the file the first page starts: a multiple of [`PEER_PAGE`].
        pub offset: u64,
        /// The bytes from there on, at most [`MAX_IO`]. The last page ends with them.
        pub len: u32,
        /// Those of their pages that the reader lacks.
        pub wanted: PageSet,
        /// The holder waits for pages that it is reading from the I/O server. With this it also
        /// waits for those that it is asking of a peer. Only a later reader sets it, so that no two
        /// wait for each other.
        pub patient: bool,
        /// The key of the RDMA region that takes the pages. Its address zero is `offset`.
        pub region: Option<u32>,
    }
}

wire_enum! {
    /// What a reader asks of a holder.
    pub enum Request: TopLevel {
        /// Answered by `Pages`.
        1 => Fetch { fetch: Fetch },
        /// Only first, and only in the clear. Answered by `Listening` or `NoRdma`.
        2 => Rdma,
    }
}

wire_enum! {
    /// What a holder answers.
    pub enum Reply: TopLevel {
        /// It lacks the wanted pages that are not `sent`. Those that are have been written to the
        /// region, or else are the payload. `waited_ms` went on its own reads, and other readers.
        1 => Pages { sent: PageSet, waited_ms: u16 },
        /// It takes one RDMA connection at this `port` of the same address, for a moment, if that
        /// has `token` as its private data.
        2 => Listening { port: u16, token: u64 },
        3 => NoRdma,
    }
}
