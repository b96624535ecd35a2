//! The first exchange on a connection, inside TLS and before the kernel gets the socket.
//!
//! The client sends one framed [`Hello`], the server answers one framed [`Welcome`] and then stays
//! silent until it is spoken to, so that no byte is left behind in the helper's buffers.

use crate::{limits::PROTOCOL_VERSION, peer::Ip, ClientId, Features};

/// The first bytes of a [`Hello`].
pub const MAGIC: [u8; 4] = *b"kinf";

wire_enum! {
    /// What a connection is for.
    #[derive(Eq)]
    pub enum Channel {
        /// The messages of [`crate::meta`], encrypted.
        0 => Meta,
        /// The messages of [`crate::data`], encrypted.
        1 => Data,
        /// The messages of [`crate::data`] in the clear. After the welcome both ends leave TLS,
        /// with no alert.
        2 => ClearData,
        /// An encrypted connection from the metadata server to an I/O server. Each message is the
        /// list of what is revoked, as a little-endian `u32` length and a text. One byte answers it
        /// once it is stored and in force.
        3 => Revocations,
        /// An encrypted connection from a metadata server, for the contents that go into a backup.
        4 => Backup,
        /// An encrypted connection from a command, for one question as a line of JSON and its
        /// answer.
        5 => Control,
    }
}

wire_struct! {
    /// One boot of one machine. Several machines may share a credential, and copies of one image
    /// share a machine id, so a machine is known by its name and its address.
    #[derive(Default, Eq)]
    pub struct Boot: Nested {
        /// A digest of the kernel's boot id.
        pub id: [u8; 16],
        /// A digest of the machine's host name.
        pub host_name: [u8; 16],
        /// The address of the machine's own end of the connection, before any translation.
        pub address: Ip,
    }
}

wire_struct! {
    /// A client's first message. Every version of the protocol starts with the magic and the
    /// version.
    pub struct Hello: TopLevel {
        /// Always [`MAGIC`].
        pub magic: [u8; 4],
        /// The [`crate::limits::PROTOCOL_VERSION`] of whoever speaks after the welcome. For a mount
        /// that is the module, and not the helper.
        pub version: u32,
        /// The features of the same speaker. They follow the version in every later release.
        pub features: Features,
        /// What the connection is for.
        pub channel: Channel,
        /// The mount. The server closes that mount's earlier connection of this kind, and is done
        /// with all that came on it, before it reads from the new one.
        pub client: ClientId,
        /// The metadata server's rank, or the I/O server's share.
        pub shard: u8,
        /// The boot that the mount was made in, so that the sessions of earlier ones can be ended.
        pub boot: Option<Boot>,
    }
}

impl Hello {
    /// The hello of a program that speaks the protocol itself.
    pub const fn new(channel: Channel, shard: u8, client: ClientId) -> Self {
        let (version, features) = (PROTOCOL_VERSION, Features::WIRE);
        Self { magic: MAGIC, version, features, channel, client, shard, boot: None }
    }
}

wire_enum! {
    /// Why a host that the server could talk to is not let in.
    #[derive(Eq)]
    pub enum Denial {
        0 => Revoked,
        1 => Expired,
        /// The host, or the server, has too many connections.
        2 => Crowded,
    }
}

wire_enum! {
    /// A server's answer. `Refused` has this encoding in every release, and never gains a field.
    pub enum Welcome<'a>: TopLevel {
        0 => Refused { reason: &'a str },
        /// `iod` is the I/O server's `HOST:PORT`, or empty if it is at this same address. If there
        /// are `shares`, other servers can take over, and [`crate::data::Request::share`] spreads
        /// the contents. The server's `clock` is in seconds since 1970, and only for people to
        /// compare with theirs.
        1 => Accepted { iod: &'a str, shares: u8, clock: u64, features: Features },
        /// A peer server's helper accepts, for [`crate::peer`]. The connection is in the `clear` if
        /// both ends allow that.
        2 => Peer { clear: bool, features: Features },
        3 => Denied { denial: Denial, reason: &'a str },
        /// The server does not serve that shard. As far as it knows, the server at `address` does,
        /// unless that is empty.
        4 => Elsewhere { address: &'a str },
    }
}
