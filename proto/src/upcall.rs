//! What the module asks of the helper, through `/dev/kinfs`.
//!
//! Each `read` of the device gives one [`Upcall`], and each `write` takes one [`Downcall`]. Neither
//! has a header, and neither exceeds [`crate::limits::MAX_UPCALL`]. The device can be polled, and
//! has one opener at a time. What a helper leaves unanswered goes to the next.

use crate::peer::{Ip, Peer};
use crate::{hello::Channel, ClientId, Features};

pub use crate::principal::Realm;

wire_enum! {
    /// What the module wants to know.
    pub enum Question<'a>: Nested {
        /// Asks for a ready socket to the server of `shard`. `server` is one or more `HOST[:PORT]`
        /// with commas between them, and an IPv6 address in brackets. `credential` is a file's
        /// absolute path.
        1 => Connect { server: &'a str, credential: &'a [u8], channel: Channel, client: ClientId, shard: u8 },
        2 => NameOf { realm: Realm, id: u32 },
        3 => IdOf { realm: Realm, name: &'a [u8] },
        /// Answered by `Peer`: a ready socket to a peer server, in the `clear` if that allows it
        /// too.
        4 => Call { peer: Peer, credential: &'a [u8], clear: bool, client: ClientId },
        /// Answered by `Listening`. Lets peer clients in for `client`, for as long as one `Accept`
        /// follows another.
        5 => Listen { ip: Ip, credential: &'a [u8], clear: bool, client: ClientId },
        /// Answered by `Peer`, once a peer client has connected. After `Unknown` the module starts
        /// again with `Listen`.
        6 => Accept { client: ClientId },
        /// The mount has ended, and with it its `Accept`. The module does not wait for the answer.
        7 => Leave { client: ClientId },
    }
}

wire_enum! {
    /// The helper's answer.
    pub enum Answer<'a>: TopLevel {
        /// `reason` is one line for the user. This has the same encoding in every release and never
        /// gains a field, so that a module of another release can be told why it is refused.
        0 => Failed { errno: u16, reason: &'a str },
        /// The helper's descriptor `fd`, which it closes after the write, and the welcome's `iod`
        /// and `shares` and `features`. `local` is this end's address.
        1 => Connected {
            fd: u32,
            iod: &'a str,
            shares: u8,
            local: Ip,
            features: Features,
            helper_features: Features,
        },
        2 => Name { name: &'a [u8] },
        3 => Id { id: u32 },
        /// The host has no such user or group.
        4 => Unknown,
        /// Like `Connected`. `host` is the digest of the identity that the other end has proved.
        5 => Peer { fd: u32, host: [u8; 16], clear: bool, features: Features },
        6 => Listening { port: u16 },
    }
}

wire_struct! {
    /// A message from the module.
    pub struct Upcall<'a>: TopLevel {
        /// The module's [`crate::limits::PROTOCOL_VERSION`]. It comes first in every release.
        pub version: u32,
        /// The number that pairs the upcall with its answer. It comes second in every release.
        pub id: u64,
        /// The module's [`Features::UPCALL`]. They come third in every later release.
        pub features: Features,
        /// The module's [`Features::WIRE`]. The module speaks on the sockets that the helper makes,
        /// so the helper states these features and the module's version to servers and peers.
        pub wire_features: Features,
        /// The question.
        pub question: Question<'a>,
    }
}

wire_struct! {
    /// A message from the helper. The write fails with `ENOENT` if nobody waits for it any more.
    pub struct Downcall<'a> {
        /// The id of the upcall.
        pub id: u64,
        /// The answer.
        pub answer: Answer<'a>,
    }
}
